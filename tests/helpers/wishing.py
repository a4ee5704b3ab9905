"""An owner's wish, given to a running agent as its API would."""

from peakshift.home.inputs.wishes import read_wish


def give_wish(driver, document):
    driver.wish(read_wish(document, driver.home_config))
