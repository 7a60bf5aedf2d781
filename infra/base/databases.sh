#!/bin/sh
# Each service gets a database and a role of its own. passwords.sh gives the roles their passwords.
psql --set ON_ERROR_STOP=1 --username postgres <<'SQL'
CREATE ROLE prefect LOGIN;
CREATE DATABASE prefect OWNER prefect;
CREATE ROLE mlflow LOGIN;
CREATE DATABASE mlflow OWNER mlflow;
SQL
