"""Tests that CI has no time for. Run them with `pytest -n auto -m long` after a change to what they cover."""

LONG = (
    "cli/test_command.py::test_killed_run_resumes_to_the_same_draws",
    "cli/test_command.py::test_real_record_is_calibrated",
    "engine/test_devices.py::test_four_devices_give_the_posterior_and_each_runs_only_its_own_chains",
    "engine/test_devices.py::test_two_processes_give_the_posterior",
    "engine/test_loop.py::test_run_maps_over_data_sets_and_keys",
    "external/test_recipes.py::test_mpi_job_runs_on_its_workers_and_carries_on_after_a_rank_dies",
    "infer/test_surrogates.py::test_inferred_noise[100000]",
    "infer/test_tuned_samplers.py::test_it_serves_other_data_under_vmap[30-False]",
    "models/hmodel/test_hmodel.py::test_all_days_at_once_give_what_they_give_in_turn",
    "models/test_cases.py::test_kalman_moves_fit_the_aquifer_within_their_budgets",
    "models/transport/test_plume.py::test_members_in_step_give_what_they_give_alone",
    "pest/test_posteriors.py::test_killed_run_of_a_compiled_program_is_resumed_to_the_known_posterior[1]",
    "problem/test_conditional.py::test_conjugate_posteriors_of_a_hierarchy_an_ordered_pair_and_the_families",
    "problem/test_counts_and_limits.py::test_kalman_moves_serve_counts",
    "runs/test_gradients.py::test_expectation_has_the_closed_form_gradients",
    "runs/test_gradients.py::test_log_evidence_has_the_closed_form_value_and_gradients",
    "samplers/test_exact_samplers.py::test_mode_weights_are_right_and_come_faster_than_dreams",
    "samplers/test_hard_cases.py::test_broken_regions_odd_scales_and_missing_data[ManifoldHMC]",
    "samplers/test_hard_cases.py::test_hundred_thousand_data[AM]",
    "samplers/test_hard_cases.py::test_hundred_thousand_data[ManifoldHMC]",
)
