\echo 'A table of ratings:'
SELECT * FROM ratings ORDER BY viewer, film LIMIT 5;

\echo 'Some of the ratings that it lacks, from targeted_complete:'
SELECT row_id AS viewer, col_id AS film, round(value::numeric, 1) AS stars, round(stddev::numeric, 2) AS stddev, block
FROM targeted_complete('ratings') ORDER BY md5(row_id || col_id) LIMIT 8;

\echo 'Its blocks, from svp_blocks:'
SELECT block, n_rows AS viewers, n_cols AS films, rank, supported,
       (SELECT mode() WITHIN GROUP (ORDER BY genre) FROM films WHERE film = ANY (col_ids)) AS genre,
       array_to_string(col_ids[:2], ', ') AS for_example
FROM svp_blocks('ratings');

\echo 'The error on ratings that were held out, from targeted_evaluate:'
SELECT method, round(rmse::numeric, 3) AS rmse, round(coverage_90::numeric, 2) AS coverage_90
FROM targeted_evaluate('ratings');

\echo 'Five films for one viewer, from a stored model:'
SELECT targeted_fit('taste', 'ratings') AS info \gset
SELECT place, col_id AS film, round(value::numeric, 1) AS stars
FROM targeted_recommend('taste', (SELECT min(viewer) FROM ratings), 5);

SELECT targeted_plot('taste') \g (format=unaligned tuples_only) target/demo.svg
\echo 'A picture of the blocks is in target/demo.svg.'
