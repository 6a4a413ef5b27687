"""The workloads solved without sqjax: nothing here imports it.

A solver with a tolerance is a function `(problem, runs) -> solve`, which does all its compiling.
`solve(members, rtol)` takes `runs` members, which are safety gains, starts or both. It returns a row for
each: the cost, then the entries of the final K where that is learnt.
"""
