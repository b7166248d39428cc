"""Solve two models by each method, and print the plans side by side."""

import pandas as pd
import power_procurement
import pyomo.environ as pyo
import wind_investment

import pyomo_tsp as tsp


def compare(model: pyo.ConcreteModel, count: int) -> str:
    scenarios = tsp.sample(model, count)
    tsp.solve(model, scenarios=scenarios, load_solutions=False)
    columns = {}
    for method in ("extensive", "sqg", "reduced"):
        result = tsp.solve(model, method, scenarios, load_solutions=False)
        columns[method] = result.x.map("{:,.1f}".format).to_dict() | {
            "cost, $ an hour": f"{result.objective:,.2f}",
            "status": result.status,
            "seconds": f"{result.seconds:.2f}",
        }
    return pd.DataFrame(columns).to_string()


if __name__ == "__main__":
    print("All prices and networks are illustrative. A first run also compiles the kernels, once.")
    print("\nForward purchases in MW against scarcity prices, on 1,000 scenarios:", flush=True)
    print(compare(power_procurement.create_model(), 1000))
    print("\nNew wind farms in MW, in a market that is a Follower, on 300 scenarios:", flush=True)
    print(compare(wind_investment.create_model(), 300))
