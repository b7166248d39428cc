"""The list of methods. It names their classes, so that reading it loads none of them."""

# Each one's class and a line about it, in the order in which `auto` considers them.
CATALOGUE = {
    "search": ("search.Search", "A global search in the first stage alone"),
    "direct": ("direct.Direct", "The deterministic equivalent, by HiGHS or Clarabel"),
    "reduced": ("reduced.Reduced", "The sampled problem in the first stage alone"),
    "extensive": ("extensive.Extensive", "The deterministic equivalent, by Ipopt"),
    "sqg": ("sqg.method.Sqg", "Stochastic quasi-gradients"),
    "global": ("scip.Global", "The deterministic equivalent, proved by SCIP"),
}
