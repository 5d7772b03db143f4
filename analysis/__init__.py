"""Statistics, figures and exports of a result dataset."""

from thetasweep.analysis.export import export_csv, export_netcdf
from thetasweep.analysis.likelihoods import log_likelihood
from thetasweep.analysis.plots import plot_dataset
from thetasweep.analysis.rare import rare_probability, rare_time
from thetasweep.analysis.spectra import spectrum
from thetasweep.analysis.statistics import confidence_interval, estimate, standard_error
from thetasweep.analysis.style import figure_style, theta_colour, theta_label, theta_style
from thetasweep.analysis.survival import mean_passage_time, stop_time, survival_curve
from thetasweep.analysis.waves import front_position, kymograph, mean_wave_speed, period, profile

__all__ = [
    "confidence_interval",
    "estimate",
    "export_csv",
    "export_netcdf",
    "figure_style",
    "front_position",
    "kymograph",
    "log_likelihood",
    "mean_passage_time",
    "mean_wave_speed",
    "period",
    "plot_dataset",
    "profile",
    "rare_probability",
    "rare_time",
    "spectrum",
    "standard_error",
    "stop_time",
    "survival_curve",
    "theta_colour",
    "theta_label",
    "theta_style",
]
