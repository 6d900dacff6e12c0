"""Each solver behind one small interface, so that it can run in an environment of its own.

`settings(case)` lists discretisations from cheap to dear, each a dict with a `refinement`. The search
ends at the first that meets the target, for each `variant` if there are any.
`prepare(case, **setting)` gives a function from a tolerance to a compiled call. The call returns the fields
on the refined grid, or the gradient in m of the summed intensity at the receivers. Only the call is timed.
`ITERATIVE` says whether the tolerance matters.
"""
