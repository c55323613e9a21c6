"""The state of one particle while it is simulated. Python sets these records up, and compiled code runs them.

`Process` is the whole, and has one small record for each concern. An attribute of the type `Address` is where
an array lies. Flows are numbered as `JumpCode.flows` lists them: those with a rate, and then the fixed waits.
"""

from ctypes import Structure

from machines.native.records import Address, record
from machines.solvers.state import Jumps
from machines.stochastic.samplers.random import RandomStream

# Why a sampler has returned. FULL: the waits need more memory. BAD_RATE: a rate is negative or not finite.
# DRAINED: a flow took from a state that had too few members.
GOING, PAUSED, FULL, BAD_RATE, DRAINED = range(5)

# The flags in `Stoichiometry.flags`.
# The solver's equations or conditions read a state that the flow changes, so the solver must restart.
COUPLED = 1
# The flow touches a stage, or a state in which one individual is not 1.
NOT_PLAIN = 2
# The flow moves members from one stage to another, with the time that they have waited.
KEEPS_WAIT = 4
# Other flows happen with this one's events.
FOLLOWED = 8

# How a stage keeps its members' times: see `waits` for the first two, and `cohorts` for the third.
HEAP, BINS, COHORTS = range(3)

# A rate this little below 0 is a rounding error, as in 1 − E − I.
ROUNDING = 1e-9


@record
class Routine(Structure):
    """A compiled routine of the model, with the memory that it works in.

    Attributes:
        code: Its machine code, or 0 if there is no such routine.
        memory: Its numbers, which begin with the parameters.
        context: The tables that it reads.
        prepare: The code that computes all that depends on the parameters alone, or 0.
        prepared: Where `prepare` writes.
    """

    code: Address
    memory: Address
    context: Address
    prepare: Address
    prepared: Address


@record
class Stoichiometry(Structure):
    """What each flow changes. Flow j has the entries from `starts[j]` to `starts[j + 1]`, its sources first.

    Attributes:
        starts: For each flow, its first entry.
        states: For each entry, the state that it changes.
        amounts: For each entry, what one jump adds to that state.
        flags: For each flow, the sum of those of COUPLED, NOT_PLAIN, KEEPS_WAIT and FOLLOWED that apply.
        members: For each state, how many individuals one unit of it is, or 0 if it is continuous.
    """

    starts: Address
    states: Address
    amounts: Address
    flags: Address
    members: Address


@record
class Followers(Structure):
    """The binomial draws that decide how often flows with `each=` happen, as `following.Draw` has them.

    Attributes:
        routine: Computes the distinct probabilities.
        probabilities: Its results.
        starts, ends: For each flow, its first draw, and the one after its last.
        trials: For each draw, the place in `counts` of its number of trials.
        places: For each draw, the place of its probability.
        flows: For each draw, the flow that happens at a success, or −1.
        counts: How often the leading flow has happened, and then each draw's successes and failures.
    """

    routine: Routine
    probabilities: Address
    starts: Address
    ends: Address
    trials: Address
    places: Address
    flows: Address
    counts: Address


@record
class Dependencies(Structure):
    """For Gillespie's algorithm on a large model: the arrays of a `DependencyGraph`, and the stale cells.

    Attributes:
        count: The number of cells, or 0 for a small model.
        first, kernels, leaves, leaf_starts, readers, reader_starts, levels: As in `DependencyGraph`.
        constants: The routine that writes the numbers between the states and the cells.
        heads: For each level, the first cell in its linked list of stale cells.
        links: For each cell, the next in its list.
        stale: The number of stale cells.
        homes: For each flow, where its group's tree begins in `Propensities.sums`, and its leaf in that tree.
    """

    count: int
    first: int
    kernels: Address
    leaves: Address
    leaf_starts: Address
    readers: Address
    reader_starts: Address
    levels: Address
    constants: Routine
    heads: Address
    links: Address
    stale: int
    homes: Address


@record
class Propensities(Structure):
    """The flows that have a rate, in groups. A flow's propensity is its weight times its group's factor.

    Attributes:
        routine: Computes what the sampler needs of the rates. `JumpCode.rates_program` says what that is.
        flows: The number of flows with a rate.
        groups: The number of groups.
        steady: The number of groups whose factors are constant between jumps. They come first.
        starts: For each group, its first flow.
        factors: The factors of the steady groups.
        integrals: For each other group, the state that is the integral of its factor.
        sums: Sums of weights: running sums in a small model, and a binary tree for each group in a large one.
        totals: For each group, the place of its total weight in `sums`.
        scratch: Room for one polynomial, or for a number for each group.
        is_bad: Whether a weight or a factor is negative or not finite.
        cells: The dependency graph of a large model.
        whole_jump: For the simplest models, the code of a routine that makes a whole jump. Otherwise 0.
        trials: Two rows for the results of `whole_jump`.
    """

    routine: Routine
    flows: int
    groups: int
    steady: int
    starts: Address
    factors: Address
    integrals: Address
    sums: Address
    totals: Address
    scratch: Address
    is_bad: bool
    cells: Dependencies
    whole_jump: Address
    trials: Address


@record
class WaitingStage(Structure):
    """A state whose members leave after a fixed wait.

    Attributes:
        state: The state.
        flow: The flow by which they leave.
        clock: The state that integrates the wait's speed if that varies, or −1 if the clock is the time.
        added: The state that counts those whom events put in, or −1.
        length: One wait, on its clock.
        decay: The rate of leaving by other flows, times the wait. It decides the ages of the first members.
        count: The number of members whose times are known.
        entering: Those who have entered during the present leap or step, and have no time yet.
        first: Where its numbers begin in `Waits.arena`.
        used: How many numbers it has there.
        room: How many it may have before they must move.
        settled: With cohorts, how many of those numbers were there when the step began.
        passed: With bins, the reading up to which they have been emptied.
        base_clock, base_reading: With bins, one reading of the clock, and the same instant counted in bins.
    """

    state: int
    flow: int
    clock: int
    added: int
    length: float
    decay: float
    count: float
    entering: float
    first: int
    used: int
    room: int
    settled: int
    passed: float
    base_clock: float
    base_reading: float


@record
class Waits(Structure):
    """All the stages.

    Attributes:
        count: The number of stages.
        stages: Their `WaitingStage` records.
        of_state: For each state, the number of its stage, or −1.
        storage: HEAP, BINS or COHORTS.
        soonest: With heaps, a binary tree of the times at which each stage's next member is due.
        arena: The memory in which all stages keep their numbers.
        used: How much of the arena has been handed out.
        room: Its size.
        wanted: If the arena has proved too small, the size that would have served. Otherwise 0.
    """

    count: int
    stages: Address
    of_state: Address
    storage: int
    soonest: Address
    arena: Address
    used: int
    room: int
    wanted: float


@record
class Recording(Structure):
    """What is written at each output time: chosen entries of `Process.x`, then readings, then integrals.

    Attributes:
        times: The output times.
        count: Their number.
        next: The first that has not been written.
        due: Nothing needs to be recorded until after this time.
        out: The particle's rows.
        columns: The chosen entries of `Process.x`.
        width: Their number.
        routine: Computes the readings, and then the integrands.
        readings: The number of readings.
        integrals: The number of integrands.
        samples: Five rows for the results of `routine`.
        sums: The integrals so far.
        summed: The time that they reach.
        longest: The longest stretch that one use of Simpson's rule may cover.
        states: Room for the states at an output time.
    """

    times: Address
    count: int
    next: int
    due: float
    out: Address
    columns: Address
    width: int
    routine: Routine
    readings: int
    integrals: int
    samples: Address
    sums: Address
    summed: float
    longest: float
    states: Address


@record
class Steps(Structure):
    """What tau-leaping and Euler-multinomial steps need.

    Attributes:
        dt: The length of a step. It is 0 if the leaps are to be chosen.
        tolerance: The share by which a state may change in a chosen leap.
        rows: Working rows, which each of the two samplers names for itself.
        row_length: The length of each.
        taken: How many steps lie behind the particle. Leaps are counted only since it was loaded.
        has_rates: Whether the rates at the start of the present Euler-multinomial step have been computed.
        noise: For each flow, the place of its noise's intensity among the routine's results, or −1.
        sources: For each flow, the state of which it takes one member, or else a flag of `euler_multinomial`.
    """

    dt: float
    tolerance: float
    rows: Address
    row_length: int
    taken: int
    has_rates: bool
    noise: Address
    sources: Address


@record
class Process(Structure):
    """One particle, and the jump process that it follows.

    Attributes:
        jumps: What the solver sees of it. This comes first, so that both have the same address.
        stream: Its random numbers.
        changes, followers, rates, waits, recording, steps: See their records.
        x: The states, then any cells of a dependency graph, then how often each flow has happened.
        size: The number of states.
        counts: Where the flows' counts begin in `x`.
        continuous: The states that change between jumps.
        continuous_count: Their number.
        t: The time that it has reached.
        start, end: The span of the whole simulation.
        hazard: The next jump comes when the integral of the total propensity has used this up.
        choice: The uniform number that chooses the flow of the next jump.
        until_pause: The work that may be done before the sampler pauses, so that Python can see Ctrl-C.
        faulty_flow, faulty_state: The cause of BAD_RATE or DRAINED. The flow is −1 if it is not known.
    """

    jumps: Jumps
    stream: RandomStream
    changes: Stoichiometry
    followers: Followers
    rates: Propensities
    waits: Waits
    recording: Recording
    steps: Steps
    x: Address
    size: int
    counts: int
    continuous: Address
    continuous_count: int
    t: float
    start: float
    end: float
    hazard: float
    choice: float
    until_pause: int
    faulty_flow: int
    faulty_state: int
