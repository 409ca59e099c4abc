"""The command's arguments."""

import argparse
from collections.abc import Sequence
from typing import Any, NoReturn

from gp_ppl import __version__

_EXAMPLE = 'gp-ppl compare co2.csv --x date --y co2 --kernel se --kernel "se + periodic(period=1y)" --report out.html'
_FILE = "a text, Excel, Parquet or Stata file (compressed or not), - for standard input"


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today could become ambiguous in a later release.
        super().__init__(allow_abbrev=False, formatter_class=argparse.RawDescriptionHelpFormatter, **options)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"gp-ppl: error: {message}. See {self.prog} --help.\n")


def _file_options(command: argparse.ArgumentParser) -> None:
    group = command.add_argument_group("reading the file")
    add = group.add_argument
    add(
        "--na-values",
        action="append",
        metavar="TEXT",
        help="a code for a missing value, as in --na-values=-99.99",
    )
    add(
        "--real-values",
        action="append",
        metavar="NUMBER",
        help="a real value that looks like such a code, or - for a dash that is zero",
    )
    add("--dayfirst", action="store_const", const=True, help="01/02/2024 is 1 February")
    add("--monthfirst", action="store_const", const=False, dest="dayfirst", help="01/02/2024 is 2 January")
    add("--decimal", metavar="CHAR", help="the decimal mark")
    add("--delimiter", metavar="CHAR", help="what separates the columns")
    add("--encoding", help="such as cp1252")
    add(
        "--header",
        type=int,
        default=argparse.SUPPRESS,
        metavar="LINE",
        help="the line with the names, from 1",
    )
    add(
        "--no-header",
        action="store_const",
        const=None,
        dest="header",
        default=argparse.SUPPRESS,
        help="the columns have no names",
    )
    add("--sheet", help="the sheet of a workbook")
    add("--member", metavar="NAME", help="the file in a zip archive")
    add("--where", action="append", metavar="COLUMN=VALUE", help="keep only these rows; repeat for more")
    add("--long", action="store_true", help="turn months, years or dates across into rows, with a column 'value'")
    add("--across", metavar="FIRST:LAST", help="as --long, for these columns")


def _model_options(command: argparse.ArgumentParser, takes_formula: bool = True) -> None:
    add = command.add_argument
    add("file", help=f"{_FILE}, or a folder of Parquet files")
    add(
        "--x",
        action="append",
        required=not takes_formula,
        metavar="COLUMN",
        help="an input, by name or position from 1, or a date as in year+month+day; repeat for more",
    )
    add(
        "--y",
        action="append",
        required=not takes_formula,
        metavar="COLUMN",
        help="the column to explain; repeat for correlated ones",
    )
    if takes_formula:
        add(
            "--formula",
            action="append",
            help='in the place of --x and --y, such as "y ~ s(age) + sex; noise ~ age"; to compare, repeat it',
        )
    add = command.add_argument_group("the model").add_argument
    add(
        "--method",
        default="auto",
        help="auto (default), exact, additive, statespace, toeplitz, grouped, kronecker, hsgp, "
        "vecchia, vfe, fitc, dtc, sor or svgp",
    )
    add(
        "--likelihood",
        default="normal",
        help="normal (default), student_t, heteroscedastic, gamma, lognormal, beta, poisson, negative_binomial, "
        "zero_inflated_poisson, zero_inflated_negative_binomial, bernoulli, binomial, ordinal, categorical, "
        "beta_binomial, tweedie, hurdle_gamma, hurdle_lognormal, hurdle_poisson, hurdle_negative_binomial, "
        "sinh_arcsinh, weibull or loglogistic",
    )
    add("--mean", default="constant", help="constant (default), linear, or a number")
    add("--noise", help='the noise sd: a number, or a prior such as "HalfNormal(sigma=1)"')
    add("--noise-by", metavar="COLUMN", help="an input whose levels each have their own noise")
    add("--correlated-noise", action="store_true", default=None, help="between the outputs of a row")
    add("--mean-by", action="append", metavar="COLUMN", help="an input whose levels each shift the mean")
    add("--transform", choices=["log", "sqrt", "boxcox"], help="model this of y; results stay in its units")
    add("--y-error", metavar="COLUMN", help="the known sd of each measurement")
    add("--exposure", metavar="COLUMN", help="for any likelihood with a log link")
    add("--trials", metavar="COLUMN", help="for a binomial likelihood")
    add("--censored", metavar="COLUMN", help="marks values that are only a bound")
    add("--y-upper", metavar="COLUMN", help='the upper end where --censored says "interval"')
    add("--entry", metavar="COLUMN", help="the time of late entry")
    add("--weights", metavar="COLUMN", help="how many times each row counts")
    add("--offset", metavar="COLUMN", help="added to the GP, before any link")
    add = command.add_argument_group("sampling").add_argument
    add("--draws", type=int, help="for each chain (default 1000)")
    add("--tune", type=int, help="warm-up draws for each chain (default 200)")
    add("--chains", type=int, help="default 4")
    add("--cores", type=int, help="default: all")
    add("--target-accept", type=float, help="default: raised until there are no divergences")
    add(
        "--sampler",
        choices=["auto", "emulator", "nuts", "pymc", "numpyro"],
        help="emulator waits for corrections; the last three are plain NUTS",
    )
    add("--seed", type=int, help="repeats a run")
    add("--scheduler", metavar="ADDRESS", help="a Dask scheduler to run on")
    add = command.add_argument_group("output").add_argument
    add("--report", metavar="FILE", help="write an HTML report")
    add("--save", metavar="FILE", help="write a netCDF file, for gp-ppl predict")
    add("--table", metavar="FILE", help="write the printed table as CSV, or as JSON if the name ends in .json")
    add("--quiet", action="store_true", help="show no progress")
    add("--strict", action="store_true", help="exit with code 3 if the checks fail")
    _file_options(command)


def _ranking_options(command: argparse.ArgumentParser) -> None:
    add = command.add_mutually_exclusive_group().add_argument
    add(
        "--rank-by",
        choices=["auto", "loo", "evidence", "likelihood"],
        default="auto",
        help="default auto: by forecasts if the one input is a date, and otherwise by LOO",
    )
    add("--horizon", help="rank by forecasts this far ahead along the first date or input, such as 1y")
    add("--folds", type=int, metavar="K", help="rank by K-fold cross-validation over blocks of the inputs")


def _forecast_options(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("file", help=_FILE)
    add("--x", required=True, metavar="COLUMN", help="the dates, by name or position from 1, or as in year+month")
    add("--y", action="append", required=True, metavar="COLUMN", help="the values; repeat for several series")
    add("--horizon", help="a number of steps (default 12), or a duration such as 2y")
    add("--at", action="append", metavar="DATE", help="a date to forecast, in place of --horizon; repeat for more")
    add("--by", metavar="COLUMN", help="the label of each row's series")
    add = command.add_argument_group("the model").add_argument
    add("--covariate", action="append", default=[], metavar="COLUMN", help="a further input; repeat for more")
    add("--future", metavar="FILE", help="the dates and covariates to come; by default, the rows that have no y")
    add("--season", action="append", help="a period, such as 7d, or none; repeat for more (default: from the dates)")
    add("--events", metavar="FILE", help="a table of past and future dates, with or without a column of names")
    add("--holidays", metavar="CODE", help="a country or region, such as US or DE-BY; needs the holidays package")
    add("--transform", choices=["auto", "none", "log", "sqrt"], default="auto", help="default auto")
    add("--likelihood", default="auto", help="default auto: normal, unless y is lumpy or holds small counts")
    add("--prob", type=float, default=0.95, help="of the interval (default 0.95)")
    add("--seed", type=int, help="repeats a run")
    add("--scheduler", metavar="ADDRESS", help="a Dask scheduler to run on")
    add = command.add_argument_group("output").add_argument
    add("--out", "--table", metavar="FILE", help="write the CSV here, not to the screen")
    add("--totals", metavar="FILE", help="write the sum over the horizon, with its interval, as CSV")
    add("--per", choices=["day", "week", "month", "quarter", "year"], help="with --totals, a sum for each period")
    add("--report", metavar="FILE", help="write an HTML report")
    add("--save", metavar="FILE", help="write the fit of one series, for gp-ppl predict")
    add("--quiet", action="store_true", help="show no progress")
    add("--strict", action="store_true", help="exit with code 3 if a series or a check fails")
    _file_options(command)


def parsed(argv: Sequence[str] | None) -> argparse.Namespace:
    """Return the arguments, or exit with the usage if they state neither a formula nor both --x and --y."""
    top = parser()
    arguments = top.parse_args(argv)
    if "formula" in arguments:
        if arguments.formula and (arguments.x or arguments.y):
            top.error("--formula names its own columns: drop --x and --y")
        if not arguments.formula and not (arguments.x and arguments.y):
            top.error("the following arguments are required: --x and --y, or --formula")
    return arguments


def _effect_options(command: argparse.ArgumentParser) -> None:
    command.add_argument("model", help="a file from --save; a comparison answers with its best model")
    add = command.add_mutually_exclusive_group().add_argument
    add("--effect", metavar="COLUMN", help="the average prediction as this input varies")
    add("--contrast", metavar="COLUMN", help="the same at one value against another; give both with --at")
    add("--importance", action="store_true", help="each input's share of the variance")
    add("--sensitivity", action="store_true", help="how far each quantity follows the priors")
    add = command.add_argument
    add("--at", action="append", default=[], metavar="COLUMN=A,B", help="the values of an input; repeat for more")
    add("--by", metavar="COLUMN", help="a second input to vary")
    add("--ratio", action="store_true", help="divide in a contrast, and do not subtract")
    add("--scale", choices=["response", "expected", "latent", "transformed"], help="default response")
    add("--parameter", metavar="NAME", help="a parameter of the likelihood that has terms, such as noise")
    add("--population", action="store_true", help="leave out the terms of groups")
    add("--simultaneous", action="store_true", help="a band that holds all rows at once")
    add("--prob", type=float, default=0.95, help="of the interval (default 0.95)")
    add("--out", "--table", metavar="FILE", help="also write the table, as .csv, .json, .md or .tex")
    command.set_defaults(strict=False)


def parser() -> argparse.ArgumentParser:
    top = _Parser(
        prog="gp-ppl",
        description="Fully Bayesian Gaussian-process regression.",
        epilog=f"example:\n  {_EXAMPLE}",
    )
    top.add_argument("--version", action="version", version=f"gp-ppl {__version__}")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, text: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=text, description=f"{text[0].upper()}{text[1:]}.")

    fit = command("fit", "fit one kernel")
    fit.add_argument("--kernel", action="append", help='such as "se + periodic(period=1y)" (default: a Matern)')
    fit.add_argument("--optimize", action="store_true", help="a point estimate, with no sampling")
    _model_options(fit)

    compare = command("compare", "fit several kernels and rank them")
    compare.add_argument("--kernel", action="append", help="repeat for each (default: se, matern52 and matern32)")
    _ranking_options(compare)
    compare.add_argument("--resume", metavar="FOLDER", help="keep finished fits here, and pick them up")
    _model_options(compare)

    search = command("search", "find a kernel that describes the data")
    search.add_argument("--time-budget", type=float, default=180.0, metavar="SECONDS", help="default 180")
    search.add_argument("--max-terms", type=int, default=4, help="default 4")
    _ranking_options(search)
    _model_options(search, takes_formula=False)

    _forecast_options(command("forecast", "forecast a series, or many"))

    predict = command("predict", "predict from a saved fit or comparison")
    predict.add_argument("model", help="a file from --save; a comparison predicts with its best model")
    predict.add_argument("file", help="a table with the model's input columns")
    predict.add_argument("--x", action="append", metavar="COLUMN", help="the inputs in order, if their names differ")
    predict.add_argument("--noise", action="store_true", help="a new observation, not the function")
    predict.add_argument("--prob", type=float, default=0.95, help="of the interval (default 0.95)")
    predict.add_argument(
        "--scale", choices=["latent", "response", "noise"], default="response", help="default response"
    )
    predict.add_argument("--population", action="store_true", help="the curve that all groups share")
    predict.add_argument("--derivative", metavar="COLUMN", help="the slope along this input; for dates, per day")
    predict.add_argument("--out", metavar="FILE", help="write the CSV here, not to the screen")
    predict.set_defaults(strict=False)
    _file_options(predict)

    _effect_options(command("effects", "show the coefficients, effects and contrasts of a saved fit"))

    inspect = command("inspect", "show how a file is read")
    inspect.add_argument("file", help=_FILE)
    _file_options(inspect)
    return top
