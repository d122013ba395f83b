"""Every value that was chosen by simulation or by judgement and that can change a result or a warning.

Each stands with its evidence. The designs are those of docs/procedures.md, which docs/scripts runs again. Rounding
guards, and budgets that only trade time, stay beside their code.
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
UNMEASURED_DF = 2.0  # of a unit that borrows the median noise level: its t law then has no variance

# The mixture

# Each group counts as holding so many more units than it does. Without that, the maximum often spends a group on
# one outlier and merges two real ones (Chen, Chen and Kalbfleisch 2001).
PRIOR_UNITS = 2.0

# The level at which the shares may depend on a unit's precision. Always letting them mends hardly more where one group
# is noisier, and adds to the bias from skewed errors.
PRECISION_SHARES_LEVEL = 0.01
FALSE_OUTLIERS = 0.01  # a bound on the chance that any unit is wrongly set aside as an outlier
MOST_OUTLIERS = 0.1  # a share of the units. More are a group that the model lacks, and call for a spread
FEW_OUTLIERS = 2  # so many are allowed in any panel
OUTLIER_WIDTH = 0.75  # the quantile of the estimates' distances from their median that scales the outliers' law

LEAST_PEAK = 0.05  # the share of the units that a peak must hold to count
DEEPEST_SADDLE = 0.5  # two centres share a peak unless the density between them falls below this share of the lower

# The soft estimator

# A weighted fit departs from least squares if either of two tests rejects at this level, over all coefficients, and the
# gap exceeds this share of the term's largest coefficient.
# A false alarm costs the sets their precision on trending series. At 0.01 there were up to 3% of them.
DEPARTURE_LEVEL = 0.005
DEPARTURE_SHARE = 0.1
CLEAR_SKEW = 3.0  # in standard errors over units. Symmetric errors then nearly always keep the mixture's own sorting
LEAST_LAG_INFORMATION = 0.1  # of least squares', after the correction. Without a root it is 0, and errors infinite

# Time paths

PATH_DF_BOUNDS = (2.0, 200.0)  # on the t law of a unit's series
# The heaviest tails that a set allows for without seeing them, reached at 96 units. With fewer, the bound on the spread
# is allowance enough. Without this, one country's drift made sets on GDP per head cover 0.8.
UNSEEN_TAIL_DF = 12.0
LUMPY_PRIOR_DF = 4.0  # on a unit's noise level where many outcomes never move. It keeps a level of 0 from counting
# On the five development series, a spurious group gained up to 1.8 times as much as the last ones, and one planted at a
# gap of 12 at least 2.5 times. Birgé and Massart's own multiple is 2.
SPARE_GAIN_MULTIPLE = 2.25
PLAINLY_APART = 8.0  # standard errors between the nearest groups. Spurious groups of several units reached 5
FEW_PATH_UNITS = 3  # so few units can lie far from the rest by chance
DOUBTFUL_SEPARATION = 5.0  # below this, groups may be slices of one distribution. At 4, house prices failed unwarned

# Binary and count outcomes

COUNT_PRIOR_DF = 4.0  # the rows that a count's typical dispersion is worth beside a unit's own
LEAST_DISPERSION = 1.0  # a short series' sandwich errs on the low side, so it may only raise a variance

# The set. The hardest of the development designs, a spread on top of overlap, needs both of the first two as they are.
SPREAD_DEFICIT = 1.92  # of the profile likelihood at the upper bound on Σ: half the 95% quantile of χ²(1)
SLOPE_ERROR_WEIGHT = 2.0  # a unit's error and its centre's can be correlated, and (a + b)² ≤ 2a² + 2b²
SPREAD_ERRORS = 2.5  # the first guess at that bound, in standard errors. Profiles ended at 1.4 to 3.2 on average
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
NO_EVIDENCE_OF_GROUPS = 0.01  # a p-value of equal slopes. Real groups give a far smaller one
MISLEADS_CRITERION = 0.25  # an AR(1) coefficient that raises a long-run variance by two thirds

# The test that correlations between units recur, whose size is in the table of diagnostics

UNITS_PER_PERIOD = 6  # at most. A short series' halves are not quite independent, and more units would show it
HARMLESS_BIAS = 0.2  # in standard errors: it takes a level of 5% to 7%, and short series come near it by chance
DOMINANT_WEIGHT = 4.0  # times an equal share: a unit with more weight in a period's mean is left out
