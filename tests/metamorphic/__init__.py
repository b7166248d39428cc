"""Small drawn models, each solved under changes that must not change its answer.

    python -m tests.metamorphic 0 2999 --changes 3 --jobs 2

To look into a line that it prints:

    from tests.metamorphic.cases import case
    model, options = case(17, "var_units")
"""
