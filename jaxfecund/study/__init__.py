"""From the user's table to a `Study`, and from a study to the arrays that a model is fitted to.

A module of `layouts/` checks the table and works out each couple's follow-up. When a model then asks for its
variables, a `Selector` adds them, deals with missing values and returns a `Cohort`. These words have one meaning here:

- A *sheet* is the user's table. Its *records* are the table's rows or, in a diary, its cycles.
- A *role* is what a column is used for, such as "time", "event" or "cluster".
- A *row* of a cohort is a run of one couple's cycles over which its covariates are constant.
- An *imagined* couple is a hypothetical one whose likelihood gives a prediction. The chance of conceiving in cycle 3,
  for example, is the likelihood of an imagined couple who does so.
- "By couple" or "by row" describes an array with one element for each couple, or for each row.
"""
