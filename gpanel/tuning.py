"""Every value that was chosen by simulation or by judgement and that can change a result or a warning.

Each stands with its evidence. The designs are those of docs/appendix/coverage.md, which docs/scripts runs again.
Rounding guards, tolerances below the printed digits, and sizes that only trade time for memory stay beside their code.
"""

# The units' noise

VARIANCE_FLOOR = 0.01  # of the median σ̂², so that one nearly exact unit cannot take over a weighted fit
MANY_CONSTANT_UNITS = 0.1  # the share of units with a constant outcome from which all units get one noise level
RHO_BOUNDS = (-0.95, 0.99)  # on the ρ of whitening. Trending real series reach the upper one
# The residual autocorrelation from which a model with a lagged outcome is whitened. Errors with ρ = 0.5 leave about
# 0.3, and sets then cover 0.87 without whitening; uncorrelated errors leave about 0.
SERIAL_DESPITE_LAG = 0.1
MAX_AUTOCORRELATION = 0.97  # Andrews and Monahan's (1992) bound: near a unit root, a bandwidth would be infinite
LEAST_SANDWICH = 0.25  # of the working model's variance, in any direction: a sandwich can be nearly singular by chance
LEAST_SHARED_RATIO = 0.5  # of sandwich to working model, so that it can scale the units' departures from it
LEAST_UNITS_TO_POOL = 10  # fewer say too little of how noise levels differ
FEW_GIVEN_DF = 30  # up to so many degrees of freedom, a given variance borrows from the others. Beyond, little changes
UNMEASURED_DF = 2.0  # of a unit that borrows the median noise level: its t law then has no variance

# The mixture

# Each group counts as holding so many more units than it does. Without that, the maximum often spends a group on
# one outlier and merges two real ones (Chen, Chen and Kalbfleisch 2001).
PRIOR_UNITS = 2.0

# The level at which the shares may depend on a unit's precision. Always letting them mends hardly more where one group
# is noisier, and adds to the bias from skewed errors.
PRECISION_SHARES_LEVEL = 0.01
OWN_SPREADS_LEVEL = 0.01  # at which each group may have a spread of its own
OWN_SPREADS_SCREEN = 0.2  # the level of the score test that earns that a try
SURE_VARIANCE = 1.5  # standard errors from 0, beyond which a group's own variance counts as a parameter
SLOPE_TAIL_DF = (10.0, 5.0, 3.0)  # that the set tries in turn for the slopes within groups
# It takes the heaviest within one standard error of the best. With t(3) slopes the set then covers 0.94, and 0.85 if
# they must be significant. The 95% bound covers 0.97, but pins a quarter fewer units where slopes are normal.
TAIL_DEFICIT = 0.5
# Fewer units can rule out no tails, and seldom hold one far unit. Their tails must beat the normal law by that deficit.
# Otherwise 3 of the README's 30 portfolios would be pinned in place of 24, on no evidence.
UNITS_FOR_DOUBT_OF_TAILS = 40
FALSE_OUTLIERS = 0.01  # a bound on the chance that any unit is wrongly set aside as an outlier
MOST_OUTLIERS = 0.1  # a share of the units. More are a group that the model lacks, and call for a spread
FEW_OUTLIERS = 2  # so many are allowed in any panel
FARTHEST_OUTLIER = 100.0  # times the outliers' law's width. A unit further out costs the likelihood no more
OUTLIER_WIDTH = 0.75  # the quantile of the estimates' distances from their median that scales the outliers' law

CLOSE_BIC = 5.0  # a number of groups within so many points fits about as well
NULL_DRAWS = 199  # for each p-value of test_n_groups
LEAST_PEAK = 0.05  # the share of the units that a peak must hold to count
DEEPEST_SADDLE = 0.5  # two centres share a peak unless the density between them falls below this share of the lower

# Where slopes rest on few rows, several groups need evidence that shuffling each unit's residuals does not give.
FEW_ROWS_LEVERAGE = 0.1  # the mean leverage of a row, weighted by itself: that of a normal regressor in 28 rows
NORMAL_NOISE_LEVEL = 0.01  # of Jarque and Bera's test. Normal noise makes no false groups, and the check costs power
BEYOND_SHUFFLING = 2.0  # standard deviations. Noise then passes in about 3% of panels, and true groups lie far beyond

# The soft estimator

# A weighted fit departs from least squares if either of two tests rejects at this level, over all coefficients, and the
# gap exceeds this share of the term's largest coefficient.
# A false alarm costs the sets their precision on trending series. At 0.01 there were up to 3% of them.
DEPARTURE_LEVEL = 0.005
DEPARTURE_SHARE = 0.1
LARGE_DEPARTURE_SHARE = 0.5  # from here, the mixture warns at the next level already
LARGE_DEPARTURE_LEVEL = 0.05
LEAST_CHECKED_RHO = 0.4  # below this, whitening moves no unit's slopes far enough to repay a comparison
PHASE_IN_PERIODS = 5  # over which that comparison lets an effect build up
OMITTED_TERM_LEVEL = 0.01  # at which a square, a lag or a trend in a slope earns a fit with it, over all such terms
UNLIKE_GROUPS_LEVEL = 0.01  # at which the summary says that groups differ in their regressors
CLEAR_SKEW = 3.0  # in standard errors over units. Symmetric errors then nearly always keep the mixture's own sorting
LEAST_LAG_INFORMATION = 0.1  # of least squares', after the correction. Without a root it is 0, and errors infinite

# A regressor that all units share gets clusters by period too, if there are so many and none has more leverage.
FEWEST_PERIOD_CLUSTERS = 8
MOST_PERIOD_LEVERAGE = 0.9

# Time paths

FEWEST_COMPONENTS = 3  # on real noise, two gave wider sets, and four more often the wrong number of groups
MOST_COMPONENTS = 8
PATH_NOISE_PRIOR_DF = 2.0  # the rows that the typical noise level is worth beside a unit's own
PATH_DFS = (2.25, 3.0, 5.0, 8.0, 15.0, 60.0)  # of the scores' t law. With 2.5 as the least, CO₂ intensity covered 0.8
SEARCH_PATH_DF = 5.0  # the most of those while groups are counted
# The most that a set of up to 144 units relies on. Drifts that are t(3) in one direction alone then cover 0.92. At 5
# they cover 0.94, but sets on real series hold up to 0.2 groups more, and those cover always.
TRUSTED_PATH_DF = 6.0
DRIFT_POWERS = (0.0, 0.25, 0.5, 0.75, 1.0)  # of a unit's noise variance, in that of its drift
SEARCH_DRIFT_POWER = 0.5  # while groups are counted. From 0.75, countries where life expectancy fell are merely noisy
# On the development series, a spurious group gained up to 1.3 times the BIC's charge in nine draws of ten, and a
# planted one at least 1.1 times.
PATH_CHARGE = 1.25
LEAST_PATH_GAIN = 0.1  # in −2·log likelihood for each unit. A t law that is merely of the wrong shape loses less
UNDESCRIBED_NOISE = 3.0  # times the median unit's residual standard deviation, below which a unit is never marked
PLAINLY_APART = 8.0  # standard errors between the nearest groups, from which even a very small one gets no caution
FEW_PATH_UNITS = 3  # so few units can lie far from the rest by chance
DOUBTFUL_SEPARATION = 6.0  # below this, groups may be slices of one distribution. Slices of a curve reached 5.3

# Binary and count outcomes

LONGEST_SHORT_SERIES = 50  # rows in the median entity, up to which its effect is integrated out
MOST_INTEGRATED_PERIODS = 300  # time effects, each of which is then a parameter
# With so many entities for each period, the time effects' bias is about a tenth of a standard error. It is then left in
# the integrated slopes, so that a logit's are those of the conditional logit with period dummies.
ENTITIES_PER_PERIOD = 10
STEP_AGREEMENT = 0.05  # one step stands if it is within this share, or one standard error, of the integrated slopes
STEP_OVERSHOOT = 0.5  # a step has overshot if the bias at its end is below this share of it
FEWEST_ROWS_FOR_LAGS = 6  # in the median entity. With fewer, the correction leaves over a quarter of a lag's effect
COUNT_PRIOR_DF = 4.0  # the rows that a count's typical dispersion is worth beside a unit's own
LEAST_DISPERSION = 1.0  # a short series' sandwich errs on the low side, so it may only raise a variance

# The set. The hardest of the development designs, a spread on top of overlap, needs both of the first two as they are.
SPREAD_DEFICIT = 1.92  # of the profile likelihood at the upper bound on Σ: half the 95% quantile of χ²(1)
SLOPE_ERROR_WEIGHT = 2.0  # a unit's error and its centre's can be correlated, and (a + b)² ≤ 2a² + 2b²
MOST_MISSING = 0.9  # of the information on least-squares slopes. At full overlap it vanishes, and a step means nothing
LARGEST_LAG_BIAS = 2.2  # in standard errors: the mean of Dickey and Fuller's t with a trend

# Cautions: rules of thumb, from where coverage falls in those designs

SHORT_SERIES = 100  # rows in the median unit
PERSISTENT = 0.2  # its residual autocorrelation
UNEQUAL_NOISE = 3.0  # the ninth decile of the units' residual standard deviations, over the first
BARELY_SEPARATED = 3.0  # standard errors from the median unit's group to the nearest other
NARROW_EFFECTS = 0.105  # a unit's share of an absorbed effect's rows: under ten units
NARROW_EVEN_IF_REFITTED = 0.21  # under five
PATH_RATIO = 0.2  # T·log(N)/N
WEAK_INSTRUMENTS = 10.0  # the first-stage F of Staiger and Stock (1997)
FEW_CLUSTERS = 9  # in a group: up to so many, the summary has a note
VERY_FEW_CLUSTERS = 5  # and up to so many, there is a warning too
MANY_SINGLETONS = 0.1  # a share of the entities; fewer barely move the degrees of freedom
LONG_RUN_CORRECTION = 2.0  # the factor by which a correction of the lags may raise a long-run effect without a word
ERROR_DEPENDENCE_LEVEL = 0.01  # of the test that given estimates are unrelated to their errors, over all coefficients
NO_EVIDENCE_OF_GROUPS = 0.01  # a p-value of equal slopes. Real groups give a far smaller one
MISLEADS_CRITERION = 0.25  # an AR(1) coefficient that raises a long-run variance by two thirds

# The test that correlations between units recur, whose size is in the table of diagnostics

UNITS_PER_PERIOD = 6  # at most. A short series' halves are not quite independent, and more units would show it
HARMLESS_BIAS = 0.2  # in standard errors: it takes a level of 5% to 7%, and short series come near it by chance
DOMINANT_WEIGHT = 4.0  # times an equal share: a unit with more weight in a period's mean is left out

# Searches in general. Each budget decides which maximum is found, where there are several.

DEFAULT_STARTS = 32  # the default of n_starts
MAX_ITER = 1_000  # a safeguard on the steps of one descent
MOST_BY_DEFAULT = 8  # groups, where the user gives no range

# The mixture's search

EM_SETTLED = 3e-3  # a start stops after a step that gains less, when its centres move by under a tenth of their errors
RELOCATION_SITES = 100  # at most so many units' slopes are tried as a new place for a centre
MOST_RELOCATIONS = 24  # of centres to new places, the most promising first
EM_ROUNDS = 15  # where slopes are equal, their fitted variance is then a fifteenth of a unit's sampling variance
EM_SHORT_RUN = 10  # EM steps for every start
EM_LONG_RUN = 25  # and further steps for the better ones
EM_CONTINUED = 4  # one start in so many is continued
MOST_POLISHED = 6  # distinct results that Newton's method refines, at most
CONTENDER_DEFICIT = 2.0  # how far below the best a result of EM may lie and still be refined
SEARCH_SAMPLE_UNITS = 3_000  # a panel with over twice as many is searched on a sample first
SAME_OPTIMUM = 0.05  # results of EM that differ by less are taken to be one
SEARCH_TOLERANCE = 1e-5  # the tolerance of Newton's method during the search, which a final climb follows
SAMPLE_TOLERANCE = 0.05  # the same on a sample, whose maxima are only starts for all units
ROUGH_TOLERANCE = 1.0  # the same where the maximum serves only to compare numbers of groups
ROUGH_ECONOMY = 3  # a rough search takes one start in so many
ROUGH_EM_SETTLED = 0.1  # and stops each after a step that gains less
ROUGH_SLACK = 6.0  # points by which a full search may lower the BIC of a rough one
GLANCE_SHARE = 0.04  # of the units, which show whether a number of groups is hopeless
GLANCE_UNITS = (500, 2_000)  # bounds on their number
GLANCE_LEVEL = 1e-3  # the chance that they misjudge it by more than is allowed for
ROUGH_STEPS = 5  # on all units
LEAST_STARTING_SPREAD = 0.1  # of the typical squared distance from a centre, for a variance that is 0 in a diagonal Σ
EXPLORED_UNITS = 100  # for each group: a panel with over twice as many is represented by a sample
FIRST_GUESS_PRECISION = 0.01  # of the median unit's
LEAST_PRECISION_VARIATION = 0.02  # the standard deviation of z below which all units are equally precise
FARTHEST_PRECISION = 2.5  # standard deviations, so that a few extreme units do not decide λ

# The allowance for the error in the mixture

ALLOWANCE_TOLERANCE = 1e-6  # the squared step, in standard errors, at which EM has reached a profile or a rival
ALLOWANCE_EM_STEPS = 1_000
MOST_PROFILED_UNITS = 2_000  # units. With more, the error in Σ̂ is too small to repay a profile
LEAST_CURVATURE = 1e-4  # of the complete-data information, which bounds a step along a flat direction

# Approximations in the units' evidence

ROWS_FOR_RHO = 40_000  # they give ρ to about ±0.005, and more would only cost time
UNITS_FOR_RHO = 30  # so that no few long series decide
# The units' own regressions keep less than this share of the information on a weak direction of γ.
WEAK_COMMON_DIRECTION = 0.5
BALANCING_STEPS = 3  # of the scaling that balances the units' sandwiches against their working model
LEAST_NOISE_SHARE = 0.01  # of its noise that a unit's residuals are taken to keep
MODERATION_ROUNDS = 2  # of weighting the units by the ratio that they share
LEAST_RESIDUAL_SHARE = 0.05  # of a row's variance. A row that keeps less says nothing of its third moment
MOST_PERSISTENT = 0.999  # the bound on a lag's coefficient, at which its bias is still finite
EXPANSION_GUESSES = 3  # rounds of guesses at the slopes around which each unit's likelihood is expanded
LONGEST_GUESS_MOVE = 1.5  # of a guess, in slopes on regressors of variance 1
LAPLACE_TOLERANCE = 0.02  # twice the gain that a further step promises. Laplace's gradient is too rough for less
SPREAD_IN_REACH = 5.0  # a gain in the first search, from which a spread is tried on the likelihoods themselves
DISPERSION_REWEIGHTINGS = 3  # rounds of weighting the units' dispersions
MOST_PATH_LEVERAGE = 0.75  # a unit that is nearly alone in its group cannot be left out of it
MOST_BIAS_LAGS = 4  # Fernández-Val and Weidner advise no more
LEAST_GROUP_UNITS = 1.5  # the sum of probabilities that a group needs for standard errors
LEAST_GROUP_DF = 0.5  # a group of two units that are not quite certain has just under one degree of freedom

# The search of k-means. These rules of thumb trade time against the chance of missing the optimum. A large panel is
# searched on samples, which need enough units to show every group.

KMEANS_EASY_SHARE = 0.4  # if this share of descents finds the best value, one idle round confirms it
KMEANS_RARE_SHARE = 0.1  # at this share or less, the search waits its full number of rounds
KMEANS_FULL_ROUNDS_RANGE = (8, 100)  # bounds on that number, which is G²/2
KMEANS_RUGGED_GROUP_SIZE = 25  # units; larger groups smooth the objective, and shorten the wait in proportion
KMEANS_LEAST_ROUNDS = 2.0  # however large the groups
KMEANS_N_SAMPLES = 2  # the fewest that can disagree
KMEANS_LEAST_SAMPLE = 384  # units
KMEANS_SAMPLE_PER_GROUP = 64  # units
KMEANS_CARRIED = 3  # assignments of a sample that are refined on all units
KMEANS_MANY_UNITS = 4_096  # beyond this, one unit hardly matters, and the SSR is almost smooth
KMEANS_UNITS_PER_START = 1_000  # the budget, in chains times units, of a search on the whole of a large panel
KMEANS_NEIGHBOURS = 64  # single moves that the polish tries in a round, each at the price of a fit
KMEANS_SMALL_GROUP = 12  # units; in groups up to this size one unit can move the coefficients enough to matter
KMEANS_LEAST_REFINED = 4  # k-means results that go on to single-unit moves, however large the groups
KMEANS_MOST_SEEDS = 3  # units for each group; more would pull every group towards the pooled fit
KMEANS_FEWEST_SCATTERED = 2  # units on average, since the descent already tries single moves
KMEANS_MOST_SCATTERED = 0.5  # as a share; more would be a random start
KMEANS_HORIZON = 12  # the steps for which a start is assumed to keep its pace
KMEANS_BAND_SHARE = 1 / 16  # of the units, which may move in a round
KMEANS_LEAST_BAND = 512  # units; also those whose single moves are tried at the end
KMEANS_SMOOTH_FROM = 128  # units; with fewer, a rough search can end far from the optimum

# Claims about units

FEWEST_SPANS = 8  # of periods, over which two units' errors are correlated. Persistent errors make the spans longer
MOST_SPANS = 200
WIDER_LAW = 2.0  # in one unit's interval of a GLM, its other slopes may vary so many times as much as all units' do
MOST_SIMULATED_UNITS = 100  # up to so many, the critical value for ranks is simulated
RANK_DRAWS = 8_000
MOST_PAIRED_UNITS = 2_000  # beyond, ranks follow from the joint intervals, and no pair is tested by itself
FEWEST_ROWS_FOR_UNIT_LAGS = 12  # an entity, below which the correction of its own slopes leaves a bias that matters
