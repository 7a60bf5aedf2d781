#!/bin/sh
# Runs at every start, so that the roles follow the Secret when that changes.
psql --quiet --set ON_ERROR_STOP=1 --username postgres <<'SQL'
\getenv postgres POSTGRES_PASSWORD
\getenv prefect PREFECT_PASSWORD
\getenv mlflow MLFLOW_PASSWORD
ALTER ROLE postgres PASSWORD :'postgres';
ALTER ROLE prefect PASSWORD :'prefect';
ALTER ROLE mlflow PASSWORD :'mlflow';
SQL
