"""Solve the power procurement model by each method, and print the plans side by side."""

import pandas as pd
from power_procurement import create_model

import pyomo_tsp as tsp

if __name__ == "__main__":
    model = create_model()
    scenarios = tsp.sample(model, 1000)
    print("Forward purchases in MW, on the same 1,000 scenarios. Prices and ties are illustrative.")
    print("The first run also compiles the kernels, once.\n", flush=True)
    tsp.solve(model, scenarios=scenarios, load_solutions=False)
    columns = {}
    for method in ("extensive", "sqg", "reduced"):
        result = tsp.solve(model, method, scenarios, load_solutions=False)
        columns[method] = result.x.map("{:,.1f}".format).to_dict() | {
            "cost, $ an hour": f"{result.objective:,.2f}",
            "status": result.status,
            "seconds": f"{result.seconds:.2f}",
        }
    print(pd.DataFrame(columns).to_string())
