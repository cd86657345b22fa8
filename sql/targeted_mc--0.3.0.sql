-- The install script of version 0.3.0. Until that is released, it follows targeted_mc.sql.

-- One-shot functions. They write nothing, but the query that they are given may be volatile or unsafe in parallel.

CREATE FUNCTION targeted_complete(
    source text, row_column text DEFAULT NULL, col_column text DEFAULT NULL, value_column text DEFAULT NULL,
    cells text DEFAULT NULL, include_observed boolean DEFAULT false,
    rank int DEFAULT NULL, blocks int DEFAULT NULL, options jsonb DEFAULT '{}')
RETURNS TABLE (row_id text, col_id text, value float8, stddev float8, block int, observed boolean)
AS 'MODULE_PATHNAME' LANGUAGE c VOLATILE PARALLEL UNSAFE;
COMMENT ON FUNCTION targeted_complete(text, text, text, text, text, boolean, int, int, jsonb) IS
    'Estimates the missing cells of a table of (row, col, value), or those listed in cells.';

CREATE FUNCTION svp_discover(
    source text, row_column text DEFAULT NULL, col_column text DEFAULT NULL, value_column text DEFAULT NULL,
    rank int DEFAULT NULL, blocks int DEFAULT NULL, options jsonb DEFAULT '{}')
RETURNS TABLE (block int, axis text, id text, score float8, loading float8)
AS 'MODULE_PATHNAME' LANGUAGE c VOLATILE PARALLEL UNSAFE;
COMMENT ON FUNCTION svp_discover(text, text, text, text, int, int, jsonb) IS
    'Finds the low-rank blocks in a table of (row, col, value), and lists their members.';

CREATE FUNCTION svp_blocks(
    source text, row_column text DEFAULT NULL, col_column text DEFAULT NULL, value_column text DEFAULT NULL,
    rank int DEFAULT NULL, blocks int DEFAULT NULL, options jsonb DEFAULT '{}')
RETURNS TABLE (
    block int, n_rows int, n_cols int, rank int, n_observed bigint, pi float8, gamma float8, delta float8,
    supported boolean, weight float8, row_ids text[], col_ids text[])
AS 'MODULE_PATHNAME' LANGUAGE c VOLATILE PARALLEL UNSAFE ROWS 10;
COMMENT ON FUNCTION svp_blocks(text, text, text, text, int, int, jsonb) IS
    'Finds the low-rank blocks in a table of (row, col, value), and describes each in one row.';

CREATE FUNCTION svp_explain(
    source text, row_column text DEFAULT NULL, col_column text DEFAULT NULL, value_column text DEFAULT NULL,
    rank int DEFAULT NULL, blocks int DEFAULT NULL, options jsonb DEFAULT '{}')
RETURNS TABLE (
    block int, pattern text, evidence float8, noise float8, lift float8, supported boolean,
    n_rows int, n_cols int, row_ids text[], col_ids text[])
AS 'MODULE_PATHNAME' LANGUAGE c VOLATILE PARALLEL UNSAFE ROWS 10;
COMMENT ON FUNCTION svp_explain(text, text, text, text, int, int, jsonb) IS
    'Finds the blocks in a table of (row, col, value), and says what sets each apart.';

CREATE FUNCTION targeted_evaluate(
    source text, row_column text DEFAULT NULL, col_column text DEFAULT NULL, value_column text DEFAULT NULL,
    holdout float8 DEFAULT 0.2,
    rank int DEFAULT NULL, blocks int DEFAULT NULL, options jsonb DEFAULT '{}')
RETURNS TABLE (method text, rmse float8, mae float8, rel_err float8, coverage_90 float8, seconds float8)
AS 'MODULE_PATHNAME' LANGUAGE c VOLATILE PARALLEL UNSAFE ROWS 8;
COMMENT ON FUNCTION targeted_evaluate(text, text, text, text, float8, int, int, jsonb) IS
    'Hides a share of the observed cells, and scores each method on them.';

-- Stored models. Reading one is restricted to the leader of a parallel query, since its table may be temporary.

CREATE FUNCTION targeted_fit(
    model text,
    source text, row_column text DEFAULT NULL, col_column text DEFAULT NULL, value_column text DEFAULT NULL,
    rank int DEFAULT NULL, blocks int DEFAULT NULL, options jsonb DEFAULT '{}')
RETURNS jsonb
AS 'MODULE_PATHNAME' LANGUAGE c VOLATILE PARALLEL UNSAFE;
COMMENT ON FUNCTION targeted_fit(text, text, text, text, text, int, int, jsonb) IS
    'Fits a model and stores it in a new table.';

CREATE FUNCTION targeted_refresh(model regclass, warm boolean DEFAULT true)
RETURNS jsonb
AS 'MODULE_PATHNAME' LANGUAGE c VOLATILE PARALLEL UNSAFE;
COMMENT ON FUNCTION targeted_refresh(regclass, boolean) IS
    'Fits a stored model again from its source. Readers see the old one until commit.';

CREATE FUNCTION targeted_info(model regclass)
RETURNS jsonb
AS 'MODULE_PATHNAME' LANGUAGE c STABLE STRICT PARALLEL RESTRICTED;
COMMENT ON FUNCTION targeted_info(regclass) IS
    'Describes a stored model.';

CREATE FUNCTION targeted_members(model regclass)
RETURNS TABLE (block int, axis text, id text, score float8, loading float8)
AS 'MODULE_PATHNAME' LANGUAGE c STABLE STRICT PARALLEL RESTRICTED;
COMMENT ON FUNCTION targeted_members(regclass) IS
    'Lists the members of the blocks of a stored model.';

CREATE FUNCTION targeted_blocks(model regclass)
RETURNS TABLE (
    block int, n_rows int, n_cols int, rank int, n_observed bigint, pi float8, gamma float8, delta float8,
    supported boolean, weight float8, row_ids text[], col_ids text[])
AS 'MODULE_PATHNAME' LANGUAGE c STABLE STRICT PARALLEL RESTRICTED ROWS 10;
COMMENT ON FUNCTION targeted_blocks(regclass) IS
    'Describes each block of a stored model in one row.';

CREATE FUNCTION targeted_factors(model regclass)
RETURNS TABLE (axis text, id text, block int, bias float8, factors real[])
AS 'MODULE_PATHNAME' LANGUAGE c STABLE STRICT PARALLEL RESTRICTED;
COMMENT ON FUNCTION targeted_factors(regclass) IS
    'Lists the bias and factors of each row and column: for the background (block is NULL) and for each block.';

CREATE FUNCTION targeted_plot(model regclass)
RETURNS text
AS 'MODULE_PATHNAME' LANGUAGE c STABLE STRICT PARALLEL RESTRICTED;
COMMENT ON FUNCTION targeted_plot(regclass) IS
    'Draws a stored model as an SVG heat map, with its blocks outlined.';

-- An id of any type matches "any". A bare literal or an untyped parameter matches text, so each id has both forms.

CREATE FUNCTION targeted_predict(model regclass, row_id text, col_id text)
RETURNS float8
AS 'MODULE_PATHNAME' LANGUAGE c STABLE STRICT PARALLEL RESTRICTED COST 10;
COMMENT ON FUNCTION targeted_predict(regclass, text, text) IS
    'Estimates one cell.';

CREATE FUNCTION targeted_predict(model regclass, row_id text, col_id "any")
RETURNS float8
AS 'MODULE_PATHNAME' LANGUAGE c STABLE STRICT PARALLEL RESTRICTED COST 10;
COMMENT ON FUNCTION targeted_predict(regclass, text, "any") IS
    'Estimates one cell.';

CREATE FUNCTION targeted_predict(model regclass, row_id "any", col_id text)
RETURNS float8
AS 'MODULE_PATHNAME' LANGUAGE c STABLE STRICT PARALLEL RESTRICTED COST 10;
COMMENT ON FUNCTION targeted_predict(regclass, "any", text) IS
    'Estimates one cell.';

CREATE FUNCTION targeted_predict(model regclass, row_id "any", col_id "any")
RETURNS float8
AS 'MODULE_PATHNAME' LANGUAGE c STABLE STRICT PARALLEL RESTRICTED COST 10;
COMMENT ON FUNCTION targeted_predict(regclass, "any", "any") IS
    'Estimates one cell.';

CREATE FUNCTION targeted_explain(
    model regclass, row_id text, col_id text,
    OUT value float8, OUT stddev float8, OUT block int, OUT basis text)
RETURNS record
AS 'MODULE_PATHNAME' LANGUAGE c STABLE STRICT PARALLEL RESTRICTED COST 10;
COMMENT ON FUNCTION targeted_explain(regclass, text, text) IS
    'Estimates one cell, and says how sure the estimate is and what it rests on.';

CREATE FUNCTION targeted_explain(
    model regclass, row_id text, col_id "any",
    OUT value float8, OUT stddev float8, OUT block int, OUT basis text)
RETURNS record
AS 'MODULE_PATHNAME' LANGUAGE c STABLE STRICT PARALLEL RESTRICTED COST 10;
COMMENT ON FUNCTION targeted_explain(regclass, text, "any") IS
    'Estimates one cell, and says how sure the estimate is and what it rests on.';

CREATE FUNCTION targeted_explain(
    model regclass, row_id "any", col_id text,
    OUT value float8, OUT stddev float8, OUT block int, OUT basis text)
RETURNS record
AS 'MODULE_PATHNAME' LANGUAGE c STABLE STRICT PARALLEL RESTRICTED COST 10;
COMMENT ON FUNCTION targeted_explain(regclass, "any", text) IS
    'Estimates one cell, and says how sure the estimate is and what it rests on.';

CREATE FUNCTION targeted_explain(
    model regclass, row_id "any", col_id "any",
    OUT value float8, OUT stddev float8, OUT block int, OUT basis text)
RETURNS record
AS 'MODULE_PATHNAME' LANGUAGE c STABLE STRICT PARALLEL RESTRICTED COST 10;
COMMENT ON FUNCTION targeted_explain(regclass, "any", "any") IS
    'Estimates one cell, and says how sure the estimate is and what it rests on.';

CREATE FUNCTION targeted_recommend(model regclass, row_id text, n int DEFAULT 10, candidates text DEFAULT NULL)
RETURNS TABLE (place int, col_id text, value float8, stddev float8, block int)
AS 'MODULE_PATHNAME' LANGUAGE c VOLATILE PARALLEL UNSAFE ROWS 10;
COMMENT ON FUNCTION targeted_recommend(regclass, text, int, text) IS
    'Lists the best columns that a row has no value for.';

CREATE FUNCTION targeted_recommend(model regclass, row_id "any", n int DEFAULT 10, candidates text DEFAULT NULL)
RETURNS TABLE (place int, col_id text, value float8, stddev float8, block int)
AS 'MODULE_PATHNAME' LANGUAGE c VOLATILE PARALLEL UNSAFE ROWS 10;
COMMENT ON FUNCTION targeted_recommend(regclass, "any", int, text) IS
    'Lists the best columns that a row has no value for.';

CREATE FUNCTION targeted_recommend_new(model regclass, col_ids text, ratings float8[], n int DEFAULT 10)
RETURNS TABLE (place int, col_id text, value float8, stddev float8, block int)
AS 'MODULE_PATHNAME' LANGUAGE c STABLE PARALLEL RESTRICTED ROWS 10;
COMMENT ON FUNCTION targeted_recommend_new(regclass, text, float8[], int) IS
    'Lists the best columns for a new row, from a few of its values.';

CREATE FUNCTION targeted_recommend_new(model regclass, col_ids anyarray, ratings float8[], n int DEFAULT 10)
RETURNS TABLE (place int, col_id text, value float8, stddev float8, block int)
AS 'MODULE_PATHNAME' LANGUAGE c STABLE PARALLEL RESTRICTED ROWS 10;
COMMENT ON FUNCTION targeted_recommend_new(regclass, anyarray, float8[], int) IS
    'Lists the best columns for a new row, from a few of its values.';

CREATE FUNCTION targeted_similar(model regclass, axis text, id text, n int DEFAULT 10)
RETURNS TABLE (place int, id text, similarity float8)
AS 'MODULE_PATHNAME' LANGUAGE c STABLE STRICT PARALLEL RESTRICTED ROWS 10;
COMMENT ON FUNCTION targeted_similar(regclass, text, text, int) IS
    'Lists the rows or columns that are most like a given one.';

CREATE FUNCTION targeted_similar(model regclass, axis text, id "any", n int DEFAULT 10)
RETURNS TABLE (place int, id text, similarity float8)
AS 'MODULE_PATHNAME' LANGUAGE c STABLE STRICT PARALLEL RESTRICTED ROWS 10;
COMMENT ON FUNCTION targeted_similar(regclass, text, "any", int) IS
    'Lists the rows or columns that are most like a given one.';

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
