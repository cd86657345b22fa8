"""One throwaway server for the run, and a new database for each test."""

import itertools

import pytest

from helpers import watched_server
from tools.database import connect, load
from tools.matrices import Ratings
from tools.server import installation
from wide_tables import PEOPLE

numbers = itertools.count()


@pytest.fixture(scope="session")
def installed():
    with installation() as copy:
        yield copy


@pytest.fixture(scope="session")
def server(installed):
    with watched_server(installed, "main") as server:
        yield server


@pytest.fixture
def session(server):
    """Opens connections to this test's database. Each keeps the notices that it was sent in `.notices`."""
    name, opened = f"test{next(numbers)}", []

    def open_session(user="postgres", on=server):
        db = connect(on.dsn(name, user))
        db.execute("SELECT setseed(0)")  # so that a test draws the same random() in every run
        db.execute("SET targeted_mc.progress = 0")  # so that a slow machine sends no more notices than a fast one
        db.notices = []
        db.add_notice_handler(
            lambda notice: db.notices.append(f"{notice.message_primary} {notice.message_hint} {notice.message_detail}")
        )
        opened.append(db)
        return db

    with connect(server.dsn()) as admin:
        admin.execute(f"CREATE DATABASE {name}")
    open_session().execute("GRANT CREATE ON SCHEMA public TO PUBLIC")
    yield open_session
    for db in opened:
        db.close()
    with connect(server.dsn()) as admin:
        admin.execute(f"DROP DATABASE {name} WITH (FORCE)")


@pytest.fixture
def db(session):
    return session()


@pytest.fixture
def ratings(db):
    """The table `ratings`: 9,000 cells, among up to 300 users and 120 items."""
    cells = Ratings(300, 120).draw(9000)
    load(db, "ratings", cells)
    return cells


@pytest.fixture
def people(db):
    """The table `people`, with holes and a column of each kind, and its model `body`."""
    db.execute(PEOPLE)
    db.execute("SELECT targeted_fit_table('body', 'people', '{*}')")


@pytest.fixture
def model(db, ratings):
    """The model `taste`, with two blocks."""
    db.execute("SELECT targeted_fit('taste', 'ratings', blocks => 2)")
