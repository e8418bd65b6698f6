"""The first words of the warnings that small test samples raise, and a mark that allows some."""

from enum import Enum

import pytest

# A system puts the equation's group before the message. A filter cannot hold a colon.
_GROUP = r"(\w+. )?"


class Doubt(Enum):
    WEAK = _GROUP + "The instruments are weak"
    OVERFIT = _GROUP + "The instruments overfit"
    MANY_INSTRUMENTS = r"There are \d+ instruments for"
    SMALL_CLUSTERS = "The clusters are small"
    SHARED_SHOCKS = _GROUP + "(Units linked by|The shocks that linked units share)"
    OVER_TIME = _GROUP + "Errors are correlated over time"
    PERIOD_SHOCKS = "All units share each period's shocks"
    WEIGHT_LOST = r"\d+% of the link weight comes from"
    UNCORRECTED = "With correction=False"
    UNEVEN_CLUSTERS = _GROUP + "A few clusters decide"
    HANSEN_POWER = r"With \d+ instruments for"
    J_REJECTS = "The J test rejects"
    EXTRA_MOMENTS = "The system's extra moments are rejected"
    SINGULAR_WEIGHT = "The weight matrix of the second step is singular"
    ATTRITION = "Units leave after unusual outcomes"
    FEW_UNITS = "Units exceed clusters"
    FEW_GROUPS = _GROUP + "Errors are clustered on only"
    FEW_CLUSTERS = r"With only \d+ clusters"
    FEW_PERIODS = r"With only \d+ periods"
    FEW_DEGREES = _GROUP + "With cov_type='[a-z-]+', this sample has only"
    WITHIN_BIAS = _GROUP + "The within estimate is biased"
    WEIGHTS_CHANGE = _GROUP + r"The weights .* change within units"
    UNBOUNDED = "The set is unbounded"
    NO_PREDICTION = "No prediction for"
    NEW_UNITS = "The fit has no effect for"

    NOT_IN_NETWORK = r"In network '\w+', \d+ of \d+ units are not in the network"
    NOT_IN_DATA = r"In network '\w+', \d+ of \d+ units are not in the data"
    ROW_NUMBERS = "The groups' index holds row numbers"
    NOISY_MULTIPLIER = "The multiplier of a unit shock"
    REPLICATIONS = r"[\d,]+ of [\d,]+ replications warned"
    WINDOWS = r"There were warnings among the \d+ windows"
    UNSTABLE_TAIL = "The VAR is not stable at this quantile"
    LONG_WINDOWS = r"There were warnings among the \d+,\d+ windows"

    NOISY_WEIGHT = r"With \d+ units for \d+ instruments"
    SHORT_UNITS = r"Each unit's fit has \d+ instruments"
    UNIDENTIFIED_SLOPE = "A slope is not identified"
    UNEQUAL_SCALES = r"\w+ varies [\d,.]+ times as much"
    MOST_FACTORS = r"The (errors|instruments) have \d+ factors"
    WEAK_FACTORS = "The eigenvalue ratio may have missed"
    NEIGHBOURS_SHARE = "Units linked by .* share shocks"
    RANDOM_WALKS = "Most series look like random walks"
    EM_UNSETTLED = "The EM algorithm for the holes"

    UNSTABLE = "The peer coefficients' sizes sum"
    UNSTABLE_FIRST_STEP = "In the first step the peer coefficients"
    CONSTRAINT_BINDS = "A constraint binds"
    MANY_EFFECTS = r"[\d,]+ effects are absorbed"
    PERFECT_FIT = "The fit is perfect"
    FAILED_HORIZONS = r"The horizons [\d, ]+ failed"

    SMALL_GAP = "The eigenvalue gap is small"
    SIGN_PATTERN = "The sign pattern is not"
    GROUP_SIGN_PATTERN = r"In \d+ groups?. The sign pattern is not"
    FEW_EFFECTIVE_CLUSTERS = r"(In \d+ groups?(, for example)?. )?There are few effective clusters"


def may_warn(*doubts):
    """A mark for a test to which these warnings are incidental. Any other still shows."""
    return pytest.mark.filterwarnings(*(f"ignore:{doubt.value}" for doubt in doubts))
