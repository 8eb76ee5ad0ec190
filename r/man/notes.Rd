\name{notes}
\alias{notes}
\alias{fecund_plot}
\alias{plot.fecund_table}
\alias{predict.fecund_table}
\title{Tables of results, their notes and their plots}
\usage{
notes(x)
fecund_plot(table, labels = NULL, file = NULL)
\method{plot}{fecund_table}(x, ...)
\method{predict}{fecund_table}(object, newdata = NULL, cycles = NULL, ...)
}
\arguments{
\item{x}{a table of results.}
\item{table}{a life table, a table of ratios or a list of them. A named list of fits or of tables of ratios gives one
  forest across them.}
\item{labels}{the texts to print for columns, terms and levels, as in \code{\link{export}}.}
\item{file}{a .pdf, .svg or .png file to write. By default the plot is drawn, as an image, on the current device.}
\item{object}{the result of \code{\link{bootstrap}} or \code{\link{from_params}}, or another table that stands for a fit.}
\item{newdata, cycles}{the covariates and the cycles for which to predict.}
\item{...}{further arguments to \code{fecund_plot}, or those of a fit's \code{predict}.}
}
\description{
A result is a data frame that prints its notes beneath it. \code{attr(x, "notes")} says what was left out or assumed,
and \code{attr(x, "cautions")} why the result may mislead. \code{notes(x)} gives both. They stay with the table as rows
and columns are chosen, and through \code{saveRDS}.

A caution is also signalled as a warning of class \code{fecund_warning}, whose \code{code} says what kind it is. A
refusal is an error of class \code{fecund_error}, and also \code{fecund_data_error} or \code{fecund_model_error}.
}
