"""Maximum likelihood for any model that `problem.py` can describe: derivatives, Newton's method and refits.

These words have one meaning throughout the engine. Some describe the data:

- An *element* is one row of a *level*, such as a cycle or a couple. Each level is summed into the next.
- A *unit* is an element of the last level, usually a couple. It has its own log-likelihood and its own weight.
- A *chunk* is a few whole units, which fit the processor's cache. A *pass* evaluates every chunk once.

Some describe the search:

- A *job* is one maximisation: a problem with a vector of weights, and perhaps some fixed parameters.
- A *run* is a search for a job's maximum from one starting point, and its *end* is the point at which it stops.
- The *decrement* is Newton's: g' I^-1 g, for gradient g and information I. It is about twice the gain that remains.
- A *limit* is an inequality on a linear predictor, which must hold for every unit. Its *slack* is the room it leaves.
- A *ceiling* is an upper bound that only keeps the arithmetic finite, such as a variance's.
- A parameter *runs away* if the likelihood is highest where it is infinite, or at its ceiling.
- A category is *saturated* if its estimated probability is 0 or 1, so that its parameter is infinite.

And some describe the computation:

- A *kernel* is a compiled function, and a *launch* is one call of it, which usually does several runs.
- *Lanes* are the runs, or the chunks, that a kernel computes side by side under `vmap`.
"""
