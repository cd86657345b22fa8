-- Generates ratings(viewer, film, stars): 400 made-up viewers, 160 made-up films, about half of the cells.
-- Three circles of viewers each know one genre well, and split over it into two camps.
DO $$ BEGIN PERFORM setseed(0.42); END $$;

CREATE FUNCTION pg_temp.normal() RETURNS float8 LANGUAGE sql
RETURN sqrt(-2 * ln(1 - random())) * cos(2 * pi() * random());

CREATE TABLE viewers AS
SELECT name || ' ' || chr(65 + (initial + 3 * place)::int % 26) || '.' AS viewer,
       (ARRAY['science fiction', 'western', 'horror'])[1 + floor(random() * 5)::int] AS circle,
       0.5 * pg_temp.normal() AS generosity,
       pg_temp.normal() AS mood,
       sign(random() - 0.5) * (0.7 + 0.5 * random()) AS camp
FROM unnest(string_to_array('Ada Ben Cleo Dev Elif Femi Gus Hana Ivan Jo Kai Lena Mei Nils Omar Pia Raj Sara Tom Uma', ' '))
         WITH ORDINALITY AS names (name, place),
     generate_series(1, 20) AS initial;

CREATE TABLE films AS
SELECT opening || ' ' || subject AS film, genre,
       0.5 * pg_temp.normal() AS quality,
       0.4 * pg_temp.normal() AS tone,
       sign(random() - 0.5) * (1.0 + 0.6 * random()) AS divisiveness
FROM (VALUES ('science fiction', 'Mars,Orbit Nine,the Nebula,Titan'),
             ('western', 'Dry Gulch,Red Mesa,Coyote Pass,the Canyon'),
             ('horror', 'the Crypt,the Cellar,Black Fen,the Asylum'),
             ('drama', 'Lisbon,the Orchard,the Harbour,Elm Court'),
             ('comedy', 'the Office,the Picnic,Camp Soggy,the Buffet')) AS genres (genre, subjects),
     unnest(string_to_array(subjects, ',')) AS subject,
     unnest(string_to_array('Return to,Escape from,Night at,The Road to,Beyond,Letters from,Back from,Farewell to', ','))
         AS opening;

CREATE TABLE ratings AS
SELECT viewer, film,
       least(5, greatest(1, round(2 * (3 + 0.35 * pg_temp.normal()
           + CASE WHEN circle = genre THEN camp * divisiveness ELSE generosity + quality + mood * tone END)) / 2))
           ::numeric(2, 1) AS stars
FROM viewers, films
WHERE random() < CASE WHEN circle = genre THEN 0.7 ELSE 0.45 END;
