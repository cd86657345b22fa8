-- From 0.1.0 to 0.2.0. No function is dropped or has its arguments changed, since views may depend on it.

CREATE FUNCTION targeted_refit(
    model regclass, rank int DEFAULT NULL, blocks int DEFAULT NULL, options jsonb DEFAULT '{}')
RETURNS jsonb
AS 'MODULE_PATHNAME' LANGUAGE c VOLATILE PARALLEL UNSAFE;
COMMENT ON FUNCTION targeted_refit(regclass, int, int, jsonb) IS
    'Fits a stored model again in place, with other arguments. Its grants and views stay.';

CREATE FUNCTION targeted_impute(
    template anyelement, source text DEFAULT NULL, columns text[] DEFAULT NULL,
    order_by text DEFAULT NULL, options jsonb DEFAULT '{}')
RETURNS SETOF anyelement
AS 'MODULE_PATHNAME' LANGUAGE c VOLATILE PARALLEL UNSAFE;
COMMENT ON FUNCTION targeted_impute(anyelement, text, text[], text, jsonb) IS
    'Returns the rows of a wide table with their NULLs filled in.';

CREATE FUNCTION targeted_evaluate_columns(
    source text, row_column text DEFAULT NULL, col_column text DEFAULT NULL, value_column text DEFAULT NULL,
    holdout float8 DEFAULT 0.2,
    rank int DEFAULT NULL, blocks int DEFAULT NULL, options jsonb DEFAULT '{}')
RETURNS TABLE (col_id text, n_hidden bigint, rmse float8, mean_rmse float8, coverage_90 float8)
AS 'MODULE_PATHNAME' LANGUAGE c VOLATILE PARALLEL UNSAFE;
COMMENT ON FUNCTION targeted_evaluate_columns(text, text, text, text, float8, int, int, jsonb) IS
    'Hides a share of the observed cells, and gives the error in each column beside that of its mean.';

CREATE FUNCTION svp_segments(
    source text, row_column text DEFAULT NULL, col_column text DEFAULT NULL, value_column text DEFAULT NULL,
    segments int DEFAULT NULL, axis text DEFAULT 'row', options jsonb DEFAULT '{}')
RETURNS TABLE (segment int, id text, score float8, place int)
AS 'MODULE_PATHNAME' LANGUAGE c VOLATILE PARALLEL UNSAFE;
COMMENT ON FUNCTION svp_segments(text, text, text, text, int, text, jsonb) IS
    'Puts every row, or every column, of a table of (row, col, value) in one segment.';

CREATE FUNCTION targeted_segments(model regclass, axis text DEFAULT 'row')
RETURNS TABLE (segment int, id text, score float8, place int)
AS 'MODULE_PATHNAME' LANGUAGE c STABLE STRICT PARALLEL RESTRICTED;
COMMENT ON FUNCTION targeted_segments(regclass, text) IS
    'Lists the segment of every row, or every column, of a stored model.';

CREATE FUNCTION targeted_segment(model regclass, axis text, id text)
RETURNS int
AS 'MODULE_PATHNAME' LANGUAGE c STABLE STRICT PARALLEL RESTRICTED COST 10;
COMMENT ON FUNCTION targeted_segment(regclass, text, text) IS
    'Gives the segment of one row or column.';

CREATE FUNCTION targeted_segment(model regclass, axis text, id "any")
RETURNS int
AS 'MODULE_PATHNAME' LANGUAGE c STABLE STRICT PARALLEL RESTRICTED COST 10;
COMMENT ON FUNCTION targeted_segment(regclass, text, "any") IS
    'Gives the segment of one row or column.';

CREATE FUNCTION targeted_segment_traits(model regclass, axis text DEFAULT 'row', n int DEFAULT 5)
RETURNS TABLE (segment int, size int, place int, id text, inside float8, outside float8, n_observed bigint)
AS 'MODULE_PATHNAME' LANGUAGE c STABLE STRICT PARALLEL RESTRICTED ROWS 50;
COMMENT ON FUNCTION targeted_segment_traits(regclass, text, int) IS
    'Lists the ids on the other axis that most set each segment apart.';

CREATE FUNCTION targeted_plot_labelled(model regclass, row_labels text DEFAULT NULL, col_labels text DEFAULT NULL)
RETURNS text
AS 'MODULE_PATHNAME' LANGUAGE c VOLATILE PARALLEL UNSAFE;
COMMENT ON FUNCTION targeted_plot_labelled(regclass, text, text) IS
    'Draws a stored model as targeted_plot does, with labels in place of ids.';

CREATE FUNCTION targeted_score(model regclass, row_id text, col_id text)
RETURNS float8
AS 'MODULE_PATHNAME' LANGUAGE c STABLE STRICT PARALLEL RESTRICTED COST 10;
COMMENT ON FUNCTION targeted_score(regclass, text, text) IS
    'Gives the number that recommendations are sorted by, or NULL for a cell that the row has.';

CREATE FUNCTION targeted_score(model regclass, row_id text, col_id "any")
RETURNS float8
AS 'MODULE_PATHNAME' LANGUAGE c STABLE STRICT PARALLEL RESTRICTED COST 10;
COMMENT ON FUNCTION targeted_score(regclass, text, "any") IS
    'Gives the number that recommendations are sorted by, or NULL for a cell that the row has.';

CREATE FUNCTION targeted_score(model regclass, row_id "any", col_id text)
RETURNS float8
AS 'MODULE_PATHNAME' LANGUAGE c STABLE STRICT PARALLEL RESTRICTED COST 10;
COMMENT ON FUNCTION targeted_score(regclass, "any", text) IS
    'Gives the number that recommendations are sorted by, or NULL for a cell that the row has.';

CREATE FUNCTION targeted_score(model regclass, row_id "any", col_id "any")
RETURNS float8
AS 'MODULE_PATHNAME' LANGUAGE c STABLE STRICT PARALLEL RESTRICTED COST 10;
COMMENT ON FUNCTION targeted_score(regclass, "any", "any") IS
    'Gives the number that recommendations are sorted by, or NULL for a cell that the row has.';

CREATE FUNCTION targeted_because(model regclass, row_id text, col_id text, n int DEFAULT 3)
RETURNS TABLE (place int, col_id text, share float8)
AS 'MODULE_PATHNAME' LANGUAGE c STABLE STRICT PARALLEL RESTRICTED ROWS 3;
COMMENT ON FUNCTION targeted_because(regclass, text, text, int) IS
    'Lists the columns of a row that do most for its score in another.';

CREATE FUNCTION targeted_because(model regclass, row_id text, col_id "any", n int DEFAULT 3)
RETURNS TABLE (place int, col_id text, share float8)
AS 'MODULE_PATHNAME' LANGUAGE c STABLE STRICT PARALLEL RESTRICTED ROWS 3;
COMMENT ON FUNCTION targeted_because(regclass, text, "any", int) IS
    'Lists the columns of a row that do most for its score in another.';

CREATE FUNCTION targeted_because(model regclass, row_id "any", col_id text, n int DEFAULT 3)
RETURNS TABLE (place int, col_id text, share float8)
AS 'MODULE_PATHNAME' LANGUAGE c STABLE STRICT PARALLEL RESTRICTED ROWS 3;
COMMENT ON FUNCTION targeted_because(regclass, "any", text, int) IS
    'Lists the columns of a row that do most for its score in another.';

CREATE FUNCTION targeted_because(model regclass, row_id "any", col_id "any", n int DEFAULT 3)
RETURNS TABLE (place int, col_id text, share float8)
AS 'MODULE_PATHNAME' LANGUAGE c STABLE STRICT PARALLEL RESTRICTED ROWS 3;
COMMENT ON FUNCTION targeted_because(regclass, "any", "any", int) IS
    'Lists the columns of a row that do most for its score in another.';

CREATE FUNCTION targeted_update(model regclass, row_ids text)
RETURNS int
AS 'MODULE_PATHNAME' LANGUAGE c VOLATILE PARALLEL UNSAFE;
COMMENT ON FUNCTION targeted_update(regclass, text) IS
    'Reads some rows from the source of a model again, and stores them.';

CREATE FUNCTION targeted_update(model regclass, row_ids anyarray)
RETURNS int
AS 'MODULE_PATHNAME' LANGUAGE c VOLATILE PARALLEL UNSAFE;
COMMENT ON FUNCTION targeted_update(regclass, anyarray) IS
    'Reads some rows from the source of a model again, and stores them.';

CREATE FUNCTION targeted_evaluate_ranking(
    source text, row_column text DEFAULT NULL, col_column text DEFAULT NULL, value_column text DEFAULT NULL,
    n int DEFAULT 10, holdout float8 DEFAULT 0.2,
    rank int DEFAULT NULL, blocks int DEFAULT NULL, options jsonb DEFAULT '{}')
RETURNS TABLE (method text, ndcg float8, recall float8, coverage float8, seconds float8)
AS 'MODULE_PATHNAME' LANGUAGE c VOLATILE PARALLEL UNSAFE ROWS 3;
COMMENT ON FUNCTION targeted_evaluate_ranking(text, text, text, text, int, float8, int, int, jsonb) IS
    'Scores lists of recommendations on hidden cells, beside the most popular columns.';

ALTER FUNCTION targeted_recommend_new(regclass, text, float8[], int) CALLED ON NULL INPUT;
ALTER FUNCTION targeted_recommend_new(regclass, anyarray, float8[], int) CALLED ON NULL INPUT;
ALTER FUNCTION targeted_evaluate(text, text, text, text, float8, int, int, jsonb) ROWS 8;

-- One pass of a sharded fit over one partition. postgres_fdw sends it to the partition's server, as it is immutable.

CREATE FUNCTION targeted_shard_gather(
    state internal, shard int, request bytea, row_id "any", col_id "any", value "any")
RETURNS internal
AS 'MODULE_PATHNAME' LANGUAGE c IMMUTABLE PARALLEL UNSAFE;
COMMENT ON FUNCTION targeted_shard_gather(internal, int, bytea, "any", "any", "any") IS
    'Part of targeted_shard_step.';

CREATE FUNCTION targeted_shard_reply(state internal)
RETURNS bytea
AS 'MODULE_PATHNAME' LANGUAGE c IMMUTABLE PARALLEL UNSAFE;
COMMENT ON FUNCTION targeted_shard_reply(internal) IS
    'Part of targeted_shard_step.';

CREATE AGGREGATE targeted_shard_step(shard int, request bytea, row_id "any", col_id "any", value "any") (
    SFUNC = targeted_shard_gather, STYPE = internal, FINALFUNC = targeted_shard_reply, FINALFUNC_MODIFY = READ_WRITE);
COMMENT ON AGGREGATE targeted_shard_step(int, bytea, "any", "any", "any") IS
    'Does the share of one partition in a sharded fit. It is for targeted_fit to call.';
