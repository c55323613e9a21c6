"""Flows with a fixed delay, `Flow(..., after=d)`, written out as delay differential equations.

A state that such a flow leaves is called a stage, and the delay is the time for which its members wait.
`stages` finds the stages, `cohorts` writes the equations for a run, and `forms` those for analysis.
"""
