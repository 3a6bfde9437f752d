import pytest
import small_country


@pytest.fixture(scope="session")
def people():
    return small_country.population()


@pytest.fixture(scope="session")
def fitted(people):
    return small_country.model_and_census(people)
