"""The workloads solved without sqjax: nothing here imports it.

Each solver is a function `(problem, runs) -> solve`, which does all its compiling. `solve(gains, rtol)` takes
`runs` safety gains, and returns a row for each: the cost, then the entries of the final K.
"""
