"""Which of a control file's settings would change the answer and are not used, and which are not known at all."""

import difflib
from collections.abc import Iterable

from .sections import ALIASES, Sections, as_flag
from .text import as_number

_HONOURED = """
    parcov obscov forecasts par_sigma_range ies_par_en ies_csv_by_reals tie_by_group enforce_tied_bounds check_tplins
    fill_tpl_zeros tpl_force_decimal additional_ins_delimiters pestmode
"""
_NOISE = "the noise comes from the weights, standard_deviation or obscov"
_RESTART = "the run starts from the prior"
_OVERDUE = "give a time-out instead, with timeout="
# Each with what happens in its place. One that is set to false or to 0 changes nothing.
_UNUSED = {
    "ies_obs_en": _NOISE,
    "ies_weights_ensemble": _NOISE,
    "ies_phi_factor_file": _NOISE,
    "ies_no_noise": _NOISE,
    "ies_restart_par_en": _RESTART,
    "ies_restart_obs_en": _RESTART,
    "ies_run_realname": _RESTART,
    "ies_localizer": "any observation may inform any parameter",
    "ies_drop_conflicts": "every observation with weight is fitted. Set the weight of one that conflicts to 0",
    "ies_bad_phi": "no run is dropped for its misfit",
    "ies_bad_phi_sigma": "no run is dropped for its misfit",
    "ies_reg_factor": "the prior has its full weight, and no more",
    "overdue_giveup_fac": _OVERDUE,
    "overdue_giveup_minutes": _OVERDUE,
    "da_parameter_cycle_table": "the whole period is run at once",
    "da_observation_cycle_table": "the whole period is run at once",
    "da_weight_cycle_table": "the whole period is run at once",
}
# These steer PEST's own algorithms and files, and say nothing of the posterior.
_ALGORITHMS = ("glm_", "opt_", "mou_", "sqp_", "gsa_", "sweep_", "de_", "panther_", "debug_", "ies_debug_", "da_")
_OF_IES = """
    num_reals num_threads verbose_level subset_size subset_how lambda_mults init_lam initial_lambda accept_phi_fac
    lambda_inc_fac lambda_dec_fac use_approx use_approximate_solution use_prior_scaling use_empirical_prior
    include_base add_base group_draws enforce_bounds enforce_chglim center_on save_binary save_lambda_en
    save_lambda_ensembles save_rescov ordered_binary upgrades_in_memory autoadaloc autoadaloc_sigma_dist
    autoadaloc_indicator_pars localize_how loc_type localization_type localizer_forgive_missing localizer_forgive_extra
    pdc_sigma_distance use_mda mda_init_fac mda_dec_fac multimodal_alpha multimodal_weight_exponent
    multimodal_phi_weight phi_factors_by_real update_by_reals n_iter_mean n_iter_reinflate reinflate_factor
    reinflate_num_reals use_phi_lambda_iters
"""
_OF_PESTPP = """
    max_n_super super_eigthresh super_eigthres n_iter_base n_iter_super super_relparmax max_super_frz_iter svd_pack
    max_run_fail max_reg_iter lambdas lambda_scale_fac iteration_summary der_forgive uncertainty base_jacobian
    base_jacobian_filename hotstart_resfile jac_scale overdue_resched_fac condor_submit_file yamr_poll_interval
    global_opt moea_name upgrade_augment upgrade_bounds auto_norm mat_inv random_seed rand_seed save_binary save_dense
    save_all_runs ensemble_output_precision num_tpl_ins_threads forgive_unknown_args parse_only
"""
# Version 2 gives these as keywords, among the options.
_OF_PEST = """
    rstfle npar nobs npargp nprior nobsgp maxcompdim derzerolim ntplfle ninsfle precis dpoint numcom jacfile messfile
    obsreref rlambda1 rlamfac phiratsuf phiredlam numlam jacupdate lamforgive derforgive relparmax facparmax facorig
    iboundstick upvecbend absparmax phiredswh noptswitch splitswh doaui dosenreuse boundscale noptmax phiredstp
    nphistp nphinored relparstp nrelpar phistopthresh lastrun phiabandon icov icor ieig ires jcosave verboserec
    jcosaveitn reisaveitn parsaveitn parsaverun svdmode maxsing eigthresh eigwrite phimlim phimaccept fracphim memsave
    wfinit wfmin wfmax linreg regcontinue wffac wftol iregadj noptregadj regweightrat regsingthresh
"""
_KNOWN = {*_UNUSED, *ALIASES, *(_HONOURED + _OF_PESTPP + _OF_PEST).split(), *(f"ies_{x}" for x in _OF_IES.split())}
_SECTIONS = (
    *("control data", "parameter groups", "parameter data", "observation groups", "observation data"),
    *("model command line", "model input/output", "model input", "model output", "prior information"),
    *("singular value decomposition", "regularisation", "regularization", "lsqr", "automatic user intervention"),
    *("sensitivity reuse", "derivatives command line", "predictive analysis", "pareto"),
)
# A table may have any columns of the user's own, so only a near miss of one of these is doubted.
_COLUMNS = {
    "parameter data": ("standard_deviation", "partied", "offset", "scale"),
    "observation data": ("standard_deviation", "less_than", "greater_than"),
}
_UNUSED_COLUMNS = {
    "drop_violations": "a run that breaks an inequality is penalised by its weight, and not dropped",
    "lower_bound": "the noise is not cut at bounds",
    "upper_bound": "the noise is not cut at bounds",
    "link_to": "the noise of each observation is its own",
}


def unused_settings(sections: Sections) -> list[str]:
    return _options(sections) + _sections(sections) + _columns(sections)


def _guess(word: str, known: Iterable[str], cutoff: float = 0.75) -> str:
    return "".join(f" Did you mean {near}?" for near in difflib.get_close_matches(word, sorted(known), 1, cutoff))


def _options(sections: Sections) -> list[str]:
    notes = [f"{option} is given more than once, and the last value is used." for option in sections.repeated]
    for option, value in sections.options.items():
        if option in _UNUSED and as_flag(value) is not False and as_number(value) != 0:
            notes.append(f"{option} is not used: {_UNUSED[option]}.")
        elif option == "ies_enforce_bounds" and as_flag(value) is False:
            notes.append("ies_enforce_bounds(false) is not used: the prior is always cut at the bounds.")
        elif option not in _KNOWN and not option.startswith(_ALGORITHMS):
            notes.append(f"The option {option} is not known, and is ignored.{_guess(option, _KNOWN)}")
    return notes


def _sections(sections: Sections) -> list[str]:
    unknown = [title for title in sections.titles if title not in _SECTIONS]
    return [f"The section '* {title}' is not known, and is ignored.{_guess(title, _SECTIONS)}" for title in unknown]


def _columns(sections: Sections) -> list[str]:
    notes = []
    for title, known in _COLUMNS.items():
        for column in sorted(sections.filled_columns.get(title, ())):
            if title == "observation data" and column in _UNUSED_COLUMNS:
                notes.append(f"The column {column} of the {title} is not used: {_UNUSED_COLUMNS[column]}.")
            elif column not in known and (guess := _guess(column, known, 0.85)):
                notes.append(f"The column {column} of the {title} is not known, and is ignored.{guess}")
    return notes
