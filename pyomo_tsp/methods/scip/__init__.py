"""The method "global": the deterministic equivalent by SCIP's branch and bound."""
