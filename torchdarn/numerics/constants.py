"""The constants of `guarded_map` that the torch code and the kernels share. docs/method.md has the steps."""

# Gauss-Newton. All lengths are tried at once; those over 1 help down the steep side of a convex operator.
LENGTHS = (0.0, 1.0, 2.0, 1 / 2, 1 / 4, 1 / 16, 1 / 64, 1 / 1024)
CONVERGED = 0.005  # a fall in Φ, as a share of it or of its expectation

# The scan.
REACH, POINTS = 5.0, 26  # in standard deviations of the prior
FLANK = 7  # the piece that lies 2 standard deviations out
PASSES = 2
CURVED = 0.1  # the share of the predicted variance that the linear model may miss
BROAD = 0.02  # of the prior variance
LEAST_PRECISION, LEAST_WEAK_PRECISION, MOST_PRECISION = 0.1, 0.003, 1e4
LEAST_VARIANCE = 0.05  # of one observation's prior, given the others

# Tapers.
SIGMAS = 1.82  # a Gaspari-Cohn half-width, in standard deviations of the Gaussian that it resembles
LOWEST_EXPONENT = -30.0  # it keeps products clear of subnormal numbers, which slow a CPU down a hundredfold

# Trust.
LINEAR = 1e-3  # of a variable's spread: a model that bends less is as good as linear
ROUNDING = 100  # times a number's last digit: differences under this are not evidence of anything
CONVICTION = 16.0  # nats: by chance, less than once in e¹⁶ = 9 million cycles
ALTERNATIVE = 1.5  # the factor on the innovations' variance that the test is most sensitive to
FADING = 0.995  # of the allowance in each cycle, as the first ensemble is forgotten

# The guard.
RARE = 5.6  # standard deviations: a false alarm once in 100 million cycles
FAILED = 9.0  # the squared innovation of a sensor that has plainly failed; a larger one counts as no more
# The strain sums the squared innovations less the slack. By chance it is over the level in 1 cycle of 10,000.
SLACK, LEVEL = 1.3, 40.0
SLACK_OVER = 1.1  # over the level: the widening then settles where the innovations nearly fit
SHARE_OF_STRAIN = 0.0015  # the share of its variance that a variable gains for each unit of strain over the level
LARGEST_SHARE = 3.0
CLIMATE_WIDTH = 4.5  # standard deviations
CLIMATE_MEMORY = 500  # cycles

# Inflation and half-width.
GAINS = (0.05, 4.0)
LARGEST_INFLATION = 2.0
# The step in the logs of gain and half-width. It falls as they settle, but stays large enough to follow a change.
FIRST_RATE, LAST_RATE, SETTLING = 0.05, 0.015, 200  # the last in cycles
LARGEST_STEP = 3.0  # standard deviations, so that one outlier teaches little
LOST_DRIFT = 0.15  # towards a narrower taper, for a forecast as wide as the climate: that has no far structure
ALARM_STEP = 0.5  # on the log of the gain: an alarm of the guard says more than a slope
SLOPE_MEMORY = 20  # cycles
AT_WIDEST = 0.999  # of the widest half-width, which stands for no taper
LONGEST_STRIDE = 4.0  # past half the domain's extent a taper changes little with its width, so its steps grow

# The scale of the observations' noise.
NOISE_MEMORY = 200  # cycles
LARGEST_INNOVATION = 5.0  # standard deviations
PLAINLY_OFF = 5.0  # standard errors
TOLERATED = 0.15  # the estimate treats each sensor by itself, and is no more exact than this
CAUTION = 4.0  # what persists counts so many times: blaming the noise for a forecast's error would lose the truth
NOISE_SCALES = (0.01, 4.0)  # past 4 the guard acts
