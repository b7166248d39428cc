"""The engine for the KKT system of a linear program: a warm-started sparse simplex method."""
