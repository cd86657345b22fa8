-- From 0.2.0 to 0.3.0. No function is dropped or has its arguments changed, since views may depend on it.

CREATE FUNCTION svp_explain(
    source text, row_column text DEFAULT NULL, col_column text DEFAULT NULL, value_column text DEFAULT NULL,
    rank int DEFAULT NULL, blocks int DEFAULT NULL, options jsonb DEFAULT '{}')
RETURNS TABLE (
    block int, pattern text, evidence float8, noise float8, lift float8, supported boolean,
    n_rows int, n_cols int, row_ids text[], col_ids text[])
AS 'MODULE_PATHNAME' LANGUAGE c VOLATILE PARALLEL UNSAFE ROWS 10;
COMMENT ON FUNCTION svp_explain(text, text, text, text, int, int, jsonb) IS
    'Finds the blocks in a table of (row, col, value), and says what sets each apart.';

CREATE FUNCTION targeted_fit_table(
    model text, source text, columns text[] DEFAULT NULL, order_by text DEFAULT NULL, options jsonb DEFAULT '{}')
RETURNS jsonb
AS 'MODULE_PATHNAME' LANGUAGE c VOLATILE PARALLEL UNSAFE;
COMMENT ON FUNCTION targeted_fit_table(text, text, text[], text, jsonb) IS
    'Fits a model of a wide table and stores it in a new table, for targeted_fill.';

CREATE FUNCTION targeted_fill(model regclass, record anyelement, draw int DEFAULT NULL)
RETURNS anyelement
AS 'MODULE_PATHNAME' LANGUAGE c STABLE PARALLEL RESTRICTED COST 1000;
COMMENT ON FUNCTION targeted_fill(regclass, anyelement, int) IS
    'Returns a record with its NULLs filled in: by their estimates, or by a numbered random draw.';

CREATE FUNCTION targeted_fill_explain(model regclass, record anyelement)
RETURNS TABLE (column_name text, value text, stddev float8, probability float8)
AS 'MODULE_PATHNAME' LANGUAGE c STABLE STRICT PARALLEL RESTRICTED COST 1000 ROWS 3;
COMMENT ON FUNCTION targeted_fill_explain(regclass, anyelement) IS
    'Lists the fills of a record, and says how sure each is.';

CREATE FUNCTION targeted_shard_gather(
    state internal, shard int, request bytea, row_id "any", col_id "any", value "any", "time" "any")
RETURNS internal
AS 'MODULE_PATHNAME' LANGUAGE c IMMUTABLE PARALLEL UNSAFE;
COMMENT ON FUNCTION targeted_shard_gather(internal, int, bytea, "any", "any", "any", "any") IS
    'Part of targeted_shard_step.';

CREATE AGGREGATE targeted_shard_step(
    shard int, request bytea, row_id "any", col_id "any", value "any", "time" "any") (
    SFUNC = targeted_shard_gather, STYPE = internal, FINALFUNC = targeted_shard_reply, FINALFUNC_MODIFY = READ_WRITE);
COMMENT ON AGGREGATE targeted_shard_step(int, bytea, "any", "any", "any", "any") IS
    'Does the share of one partition in a sharded fit with times. It is for targeted_fit to call.';

-- Citus runs this on each shard of a distributed table.

CREATE FUNCTION targeted_shard_scan(pass bigint, request bytea, columns text[])
RETURNS SETOF bytea
AS 'MODULE_PATHNAME' LANGUAGE c VOLATILE STRICT PARALLEL UNSAFE COST 1 ROWS 1;
COMMENT ON FUNCTION targeted_shard_scan(bigint, bytea, text[]) IS
    'Runs targeted_shard_step once over the table that the query scans. It is for targeted_fit to call.';

-- The planner tells this of each call that asks a model about a row, so that it can explain an error from Citus.

CREATE FUNCTION targeted_model_support(request internal)
RETURNS internal
AS 'MODULE_PATHNAME' LANGUAGE c STABLE STRICT PARALLEL RESTRICTED;
COMMENT ON FUNCTION targeted_model_support(internal) IS
    'Part of the functions that ask a model about a row.';

ALTER FUNCTION targeted_predict(regclass, text, text) SUPPORT targeted_model_support;
ALTER FUNCTION targeted_predict(regclass, text, "any") SUPPORT targeted_model_support;
ALTER FUNCTION targeted_predict(regclass, "any", text) SUPPORT targeted_model_support;
ALTER FUNCTION targeted_predict(regclass, "any", "any") SUPPORT targeted_model_support;
ALTER FUNCTION targeted_explain(regclass, text, text) SUPPORT targeted_model_support;
ALTER FUNCTION targeted_explain(regclass, text, "any") SUPPORT targeted_model_support;
ALTER FUNCTION targeted_explain(regclass, "any", text) SUPPORT targeted_model_support;
ALTER FUNCTION targeted_explain(regclass, "any", "any") SUPPORT targeted_model_support;
ALTER FUNCTION targeted_recommend(regclass, text, int, text) SUPPORT targeted_model_support;
ALTER FUNCTION targeted_recommend(regclass, "any", int, text) SUPPORT targeted_model_support;
ALTER FUNCTION targeted_recommend_new(regclass, text, float8[], int) SUPPORT targeted_model_support;
ALTER FUNCTION targeted_recommend_new(regclass, anyarray, float8[], int) SUPPORT targeted_model_support;
ALTER FUNCTION targeted_similar(regclass, text, text, int) SUPPORT targeted_model_support;
ALTER FUNCTION targeted_similar(regclass, text, "any", int) SUPPORT targeted_model_support;
ALTER FUNCTION targeted_fill(regclass, anyelement, int) SUPPORT targeted_model_support;
ALTER FUNCTION targeted_fill_explain(regclass, anyelement) SUPPORT targeted_model_support;
ALTER FUNCTION targeted_segment(regclass, text, text) SUPPORT targeted_model_support;
ALTER FUNCTION targeted_segment(regclass, text, "any") SUPPORT targeted_model_support;
ALTER FUNCTION targeted_score(regclass, text, text) SUPPORT targeted_model_support;
ALTER FUNCTION targeted_score(regclass, text, "any") SUPPORT targeted_model_support;
ALTER FUNCTION targeted_score(regclass, "any", text) SUPPORT targeted_model_support;
ALTER FUNCTION targeted_score(regclass, "any", "any") SUPPORT targeted_model_support;
ALTER FUNCTION targeted_because(regclass, text, text, int) SUPPORT targeted_model_support;
ALTER FUNCTION targeted_because(regclass, text, "any", int) SUPPORT targeted_model_support;
ALTER FUNCTION targeted_because(regclass, "any", text, int) SUPPORT targeted_model_support;
ALTER FUNCTION targeted_because(regclass, "any", "any", int) SUPPORT targeted_model_support;
