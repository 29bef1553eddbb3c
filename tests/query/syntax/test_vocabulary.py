from vennd import estimate
from vennd.query.syntax import ast


def test_using_takes_exactly_the_estimators_that_exist():
    assert ast.ESTIMATORS == estimate.ESTIMATORS
