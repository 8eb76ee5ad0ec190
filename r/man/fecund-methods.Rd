\name{fecund-methods}
\alias{fecund-methods}
\alias{summary.fecund}
\alias{confint.fecund}
\alias{anova.fecund}
\alias{predict.fecund}
\alias{plot.fecund}
\alias{tidy.fecund}
\title{Methods for a fit}
\description{
A fit from \code{\link{fecund}} also has \code{print}, \code{coef}, \code{vcov}, \code{logLik}, \code{AIC}, \code{BIC},
\code{nobs}, \code{df.residual}, \code{formula}, \code{update} and broom's \code{glance}. \code{nobs} counts couples.
With weights, clusters or strata the AIC is \code{NA}, and a fit pooled over imputations has no log-likelihood.
}
\usage{
\method{summary}{fecund}(object, level = 0.95, ...)
\method{confint}{fecund}(object, parm, level = 0.95, method = NULL, ...)
\method{anova}{fecund}(object, ..., test = NULL)
\method{predict}{fecund}(object, newdata = NULL, cycles = NULL, ...)
\method{plot}{fecund}(x, y = "cumulative", ..., file = NULL)
\method{tidy}{fecund}(x, conf.int = FALSE, conf.level = 0.95, exponentiate = FALSE, ...)
}
\arguments{
\item{object, x}{A fit.}
\item{level, conf.level}{The level of the intervals.}
\item{parm}{The parameters, by name or number. By default, all.}
\item{method}{\code{"wald"} or \code{"profile"}. By default Wald's, except where it would mislead.}
\item{test}{Not used. Several fits, from the smallest up, are compared by likelihood-ratio tests. One fit gives a Wald
  test of each term given all the others, and not sequential tests.}
\item{newdata}{A data frame with a row for each couple. By default, the study's own patterns of covariates if they are few.}
\item{cycles}{The cycles to predict for.}
\item{y}{The kind of plot, such as \code{"cumulative"}, \code{"hazard"}, \code{"forest"} or \code{"dose_response"}.}
\item{file}{A path to write the figure to, in the format that its name says. By default it is drawn on the current device.}
\item{conf.int}{Whether to give the intervals.}
\item{exponentiate}{Whether to give ratios. A parameter that has none, such as a variance or one column of a spline, is
  then \code{NA}.}
\item{...}{For \code{predict}, \code{kind}, \code{after}, \code{level} and \code{history}. For \code{plot}, that kind's
  options. For \code{anova}, larger fits.}
}
\value{
\code{predict} gives a data frame with the columns of \code{newdata}, \code{cycle}, \code{estimate}, \code{lower} and
\code{upper}. By default the estimate is the chance of having conceived by that cycle.
}
\section{Other packages}{
\code{with(mids, fecund(...))} can be pooled by \code{mice::pool}. Write out the knots of a spline in an imputed
variable, or give the \code{mids} as \code{data}, so that the coefficients mean the same in every imputation.

For marginaleffects, a prediction is the chance of conceiving in the first cycle, or within \code{cycles = 6}. It warns
that it does not know that argument, and passes it on. Averages are over the couples who were analysed. Each keeps the
covariates of its first cycle, and its clinic is a new one. Sampling weights count only if they are given again in \code{wts}.
For covariates that change, a diary or a table of counts, use \code{standardize}.
}
