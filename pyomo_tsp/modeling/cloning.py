"""Copy a model without errors in the log about what the copy does not need."""

import logging
import re
from typing import Any

# What a component was built from, such as the keys of a dict, and a user's own attributes.
_NOT_NEEDED = re.compile(r"uncopyable field '(_init|_rule|[^_])")


def clone(model: Any, twins: dict[Any, Any] | None = None) -> Any:
    """Pyomo sets a field that it cannot copy to None. The loss of any other is still logged."""

    def matters(record: logging.LogRecord) -> bool:
        return not _NOT_NEEDED.search(str(record.msg))

    logger = logging.getLogger("pyomo.core")
    logger.addFilter(matters)
    try:
        return model.clone(twins)
    finally:
        logger.removeFilter(matters)
