"""Readies MLflow's database for the server: its schema, and its log-ins. The server's pod runs this first.

MLflow refuses an older schema, and sets a password only when it makes the user. So an upgrade, a restored
backup or a new Secret would each lock everyone out.
"""

import os
import subprocess
import sys

_PASSWORD_VARIABLES = {"admin": "MLFLOW_AUTH_ADMIN_PASSWORD", "reader": "MLFLOW_READER_PASSWORD"}


def set_up(database_uri: str) -> None:
    subprocess.run([sys.executable, "-m", "mlflow", "db", "upgrade", database_uri], check=True)

    from mlflow.server.auth.sqlalchemy_store import SqlAlchemyStore

    users = SqlAlchemyStore()
    users.init_db(database_uri)
    for name, variable in _PASSWORD_VARIABLES.items():
        if not (password := os.environ.get(variable)):
            continue
        if users.has_user(name):
            users.update_user(name, password=password)
        else:
            users.create_user(name, password, is_admin=name == "admin")


if __name__ == "__main__":
    set_up(sys.argv[1])
