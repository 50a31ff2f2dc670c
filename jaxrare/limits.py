"""The budgets and thresholds that decide a route or a status, each with its reason.

Work is counted in array elements, of which one core handles about 2e9 a second, so that a decision
repeats from run to run. Numbers that only cost or save variance stay beside their code.
"""


class Limits:
    """Read at the moment of use."""

    # The plan.
    quick_states = 100_000  # solving so many costs about what compiling a sampler does
    quick_work = 5e8  # likewise
    patient_states = 2_000_000  # about what 2 GB of memory hold
    work_per_second = 1e9  # half of a core's, so that a slow machine still ends in time
    exact_within = 1e-6  # the relative error up to which a numerical answer is called exact
    tuning_share = 0.6  # of the time; the rest is kept for sampling
    estimate_share = 0.7  # of the time, where sensitivities or causes follow the estimate
    study_work = 2e10  # for all the solutions of a study, before simulating is tried

    bytes_per_state = 1000  # of the solver, with a dozen jumps from each
    quick_particles = 5e9  # work that compiling a sampler costs; four times that with clocks
    first_share = 0.45  # of the time, for the first of two routes that may each answer
    many_parts = 25  # from which a mode that has too many cut sets to list is too large to train

    process_work = 3e9  # that pays for starting another process
    process_bytes = 5e8  # that one may take

    # A card. Starting it and compiling for it take about ten seconds.
    card_work = 3e10  # left for each core, from which moving pays: fifteen seconds or more
    card_seconds = 30  # allowed for a run, under which too little would be left after moving
    groups = 1024  # of a chunk's lanes, whose sums come back: enough for an error, and quick to add

    # The stopping rule.
    fewest_hits = 50  # scores, under which a mean is too far from normal
    spread_over = 15  # groups that the variance must come from, unless none of them matters
    immaterial = 0.02  # of the error asked for: a group that moves the value less does not matter
    loosest_target = 0.2  # past this relative error an estimate is too skewed to decide a target

    # The gate.
    opinions_apart = 3.5  # standard errors, which chance passes once in 2,000 runs
    check_work = 3e9  # for each round of the particles that check a result, at the least
    light_check_work = 4e8  # the same, where the result rests on a list of every state
    check_steps = 1e4  # work for each pair of an event and a variable, before particles can start
    pilot_share = 0.25  # of the time, for one such round at the most
    sharp_check = 0.05  # the standard error within which a check lifts an estimator's own doubt
    blunt_check = 0.5  # and that from which it could hardly object, and counts as incomplete
    suspicious = 2.5  # standard errors, from which a check is drawn again and larger
    checks_apart = 4.5  # and those from which it objects; a dozen replications have long tails
    windows_apart = 4.5  # standard errors between two windows; looked at again and again
    seen = 3  # the expected count from which something is taken to be in the sample
    unseen_share = 0.02  # of the answer: more than this outside the sample withholds a promise
    most_paths = 1e7  # what a sample can be hoped to grow to
    poor_guess = 30  # a relative variance whose tail no sample can be trusted to show

    # Where the model regenerates.
    most_anchors = 12  # each needs its own paths, and its own sums in every lane
    longest_cycle = 2000  # steps; past this, a warm-up and windows cost less
    longest_window = 40_000  # steps, which 256 replications can still afford
    longest_stay = 10_000  # steps in a rare phase that an excursion may be left to cross
    seldom = 1e-3  # the chance per cycle below which walks cannot be relied on to take an event
    negligible_time = 1e-5  # a share of time far below any error that can be asked for

    # The routes of `learned`.
    common = 0.15  # the share of cycles that score, from which steering is not worth it
    visible = 0.002  # and that from which walking unsteered may cost less than training
    small_mode = 5_000  # states; terms that overlap within so few are solved together
    listable_mode = 50_000  # states, which a table holds whole
    often_home = 0.005  # the least share of time at home that leaves a mode any launches
    many_terms = 120  # from which one mode's value costs too much: its terms times the events
    scattered = 0.35  # the share of ordinary states that differ, past which none recurs
    poor_aggregation = 10  # a relative variance that shows a summed load to miss what matters
    untrained_share = 0.1  # of the flux: beyond the table, the audit cannot see a starved route
    round_work = 2**32  # about what a first round of training and listing costs
    training_work = 4e10  # about what compiling and all the rounds cost together
    descent_work = 1e10  # about what compiling the gradient and solving the table again cost
    gradient_cost = 10  # times that of drawing a path, for recording and replaying it
    descent_pays = 4  # times its cost, that sampling must take: it seldom saves more than a quarter
    training_rounds = 4  # each lists three times as many states, and a fifth would not fit

    # Queueing and reaction networks.
    wide_count = 16  # values, from which a variable is a count and not a part's condition
    network_size = 100  # variables, or events, past which a neural network's step costs too much
    network_share = 0.9  # of the time; the other routes seldom do better on such a model
    network_modes = 16  # each takes a share of the training paths
    longest_twisted_path = 20_000  # steps, of which a round of training takes as many on each lane

    # The routes of models with clocks.
    longest_clock_cycle = 1000  # steps, within which every cycle of the pilot must end
    longest_warm_up = 3e5  # steps, which 1,000 replications can still afford
    settled = 3e-4  # the share of time that a warm-up may leave in the wrong states
    nearly_settled = 3e-3  # the same, where no affordable warm-up does better
    plain_cost = 100  # relative variance × steps, under which steering costs more than it saves
    mode_matters = 1e-3  # a mode with this predicted share must be seen to fail
    mode_hits = 5  # so many times
