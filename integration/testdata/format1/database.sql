-- A database of format version 1, as pg_dump wrote it. Never edit it: every release must open it.
CREATE SCHEMA writebehind;
CREATE FUNCTION writebehind.advance(p_stream text, p_partition bigint, p_from bigint, p_generation bigint, p_to bigint, p_epoch bigint, p_new_generation bigint, p_caught_up_ms bigint, p_last_reject bigint) RETURNS void
    LANGUAGE plpgsql
    SET lock_timeout TO '3s'
    AS $$
begin
    update writebehind.checkpoints
       set next_offset = p_to, leader_epoch = p_epoch, generation = p_new_generation, held = null,
           caught_up_at = greatest(caught_up_at, to_timestamp(p_caught_up_ms / 1000.0)),
           last_reject = greatest(last_reject, p_last_reject)
     where stream = p_stream and partition = p_partition and next_offset = p_from and generation = p_generation;
    if not found then
        raise exception 'the checkpoint of stream %, partition % has moved', p_stream, p_partition using errcode = 'WB001';
    end if;
    if exists (select from writebehind.streams where name = p_stream and (paused is not null or stopped is not null)) then
        raise exception 'stream % is paused or stopped', p_stream using errcode = 'WB002';
    end if;
end $$;
CREATE FUNCTION writebehind.expect_shape(p_table text, p_shape text) RETURNS void
    LANGUAGE plpgsql
    AS $$
begin
    if writebehind.shape(p_table) is distinct from p_shape then
        raise exception 'table % has changed', p_table using errcode = 'WB003';
    end if;
end $$;
CREATE FUNCTION writebehind.shape(p_table text) RETURNS text
    LANGUAGE plpgsql STABLE
    AS $$
declare
    v_table oid := to_regclass(p_table);
begin
    return (
        select v_table::text || ':' || hashtextextended(
                   string_agg(row(a.attname, a.atttypid, a.atttypmod, a.attnotnull, a.attidentity, a.attgenerated,
                                  (select d.oid from pg_attrdef d where d.adrelid = v_table and d.adnum = a.attnum),
                                  (select row(y.typdefault, array(select enumlabel from pg_enum e
                                                                   where e.enumtypid in (y.oid, y.typbasetype) order by e.oid))
                                     from pg_type y where y.oid = a.atttypid))::text, ',' order by a.attnum)
                   || array(select indexrelid from pg_index where indrelid = v_table and indisvalid order by 1)::text
                   || array(select oid from pg_trigger where tgrelid = v_table order by 1)::text, 0)::text
          from pg_attribute a
         where a.attrelid = v_table and a.attnum > 0 and not a.attisdropped);
end $$;
CREATE TABLE public.carts (
    key text NOT NULL,
    value jsonb NOT NULL,
    updated_at timestamp with time zone DEFAULT now() NOT NULL
);
CREATE TABLE public.orders (
    region text NOT NULL,
    id uuid NOT NULL,
    v integer,
    total numeric(8,2),
    note text,
    CONSTRAINT positive CHECK ((total >= (0)::numeric))
);
CREATE TABLE public.pageviews (
    page text NOT NULL,
    views bigint,
    title text
);
CREATE TABLE writebehind.checkpoints (
    stream text NOT NULL,
    partition integer NOT NULL,
    next_offset bigint NOT NULL,
    leader_epoch integer DEFAULT '-1'::integer NOT NULL,
    generation bigint NOT NULL,
    caught_up_at timestamp with time zone DEFAULT now() NOT NULL,
    last_reject bigint DEFAULT '-1'::integer NOT NULL,
    gaps_below bigint DEFAULT 0 NOT NULL,
    excused_below bigint DEFAULT 0 NOT NULL,
    held text
)
WITH (fillfactor='20');
CREATE TABLE writebehind.dead_letters (
    stream text NOT NULL,
    partition integer NOT NULL,
    "offset" bigint NOT NULL,
    key bytea,
    value bytea,
    reason text NOT NULL,
    row_key bytea,
    key_hash integer,
    misplaced boolean NOT NULL,
    producer bigint NOT NULL,
    written_at timestamp with time zone NOT NULL,
    rejected_at timestamp with time zone DEFAULT now() NOT NULL,
    state text DEFAULT 'open'::text NOT NULL,
    closed_at timestamp with time zone,
    redrive boolean DEFAULT false NOT NULL,
    overtaken text[] DEFAULT '{}'::text[] NOT NULL,
    deleted boolean DEFAULT false NOT NULL,
    resent_from bigint,
    CONSTRAINT dead_letters_state_check CHECK ((state = ANY (ARRAY['open'::text, 'redriven'::text, 'discarded'::text, 'superseded'::text])))
);
CREATE TABLE writebehind.migrations (
    version integer NOT NULL,
    applied_at timestamp with time zone DEFAULT now() NOT NULL
);
CREATE TABLE writebehind.streams (
    name text NOT NULL,
    format integer NOT NULL,
    definition jsonb NOT NULL,
    topic_id uuid NOT NULL,
    paused text,
    stopped text,
    created_at timestamp with time zone DEFAULT now() NOT NULL,
    incomplete text
);
INSERT INTO public.carts VALUES ('cart:1', '{"items": [1, 2]}', '2026-12-20 02:00:24.274333+00');
INSERT INTO public.orders VALUES ('us', '00000000-0000-4000-8000-000000000002', 1, 1.00, NULL);
INSERT INTO public.orders VALUES ('eu', '00000000-0000-4000-8000-000000000001', 1, 12.50, NULL);
INSERT INTO public.pageviews VALUES ('/home', 10, 'new');
INSERT INTO writebehind.checkpoints VALUES ('pageviews', 1, 0, -1, 890787680016449469, '2026-12-20 02:00:23.885654+00', -1, 0, 0, NULL);
INSERT INTO writebehind.checkpoints VALUES ('orders', 1, 1, 0, 9066889133253233074, '2026-12-20 02:00:24.254+00', -1, 0, 0, NULL);
INSERT INTO writebehind.checkpoints VALUES ('pageviews', 0, 2, 0, 5355533022482822505, '2026-12-20 02:00:24.271+00', 0, 0, 0, NULL);
INSERT INTO writebehind.checkpoints VALUES ('carts', 0, 2, 0, 475264938138388579, '2026-12-20 02:00:24.266+00', 1, 0, 0, NULL);
INSERT INTO writebehind.checkpoints VALUES ('orders', 0, 2, 0, 5326900486047759322, '2026-12-20 02:00:24.254+00', 1, 0, 0, NULL);
INSERT INTO writebehind.dead_letters VALUES ('pageviews', 0, 0, '\x2f686f6d65', '\x7b227669657773223a312c227469746c65223a226f6c64222c226c617465223a317d', 'the field "late" has no column in public.pageviews; add the column and redrive, or set unknown_fields: ignore', '\x2f686f6d65', -719217660, false, 832, '2026-12-20 02:00:24.087+00', '2026-12-20 02:00:24.274926+00', 'open', NULL, false, '{*,title}', false, NULL);
INSERT INTO writebehind.dead_letters VALUES ('orders', 0, 1, '\x5b226575222c2230303030303030302d303030302d343030302d383030302d303030303030303030303033225d', '\x7b2276223a312c22746f74616c223a2d337d', 'new row for relation "orders" violates check constraint "positive": Failing row contains (eu, 00000000-0000-4000-8000-000000000003, 1, -3.00, null). (SQLSTATE 23514)', '\x5b226575222c2230303030303030302d303030302d343030302d383030302d303030303030303030303033225d', -2006656333, false, 831, '2026-12-20 02:00:24.048+00', '2026-12-20 02:00:24.281224+00', 'open', NULL, false, '{}', false, NULL);
INSERT INTO writebehind.dead_letters VALUES ('carts', 0, 1, '\xff', '\x6a756e6b', 'the key is not UTF-8 text', NULL, NULL, false, -1, '2026-12-20 02:00:24.185+00', '2026-12-20 02:00:24.274333+00', 'discarded', '2026-12-20 02:00:24.511017+00', false, '{}', false, NULL);
INSERT INTO writebehind.migrations VALUES (1, '2026-12-20 02:00:23.764801+00');
INSERT INTO writebehind.streams VALUES ('carts', 1, '{"key": ["key"], "merge": null, "table": "public.carts", "topic": "format1-carts", "document": "value", "key_format": {"types": ["text"], "partitions": 1}}', '00d848cc-10bd-49fd-ad4f-a879f0309f05', NULL, NULL, '2026-12-20 02:00:23.787876+00', NULL);
INSERT INTO writebehind.streams VALUES ('orders', 1, '{"key": ["region", "id"], "merge": null, "table": "public.orders", "topic": "format1-orders", "columns": ["total", "v"], "key_format": {"by": [0], "types": ["text", "uuid"], "partitions": 2}, "on_conflict": "discard", "version_rule": "newer_wins", "version_column": "v"}', 'ab3d2e9b-3377-48b7-a93e-697aa054247e', NULL, NULL, '2026-12-20 02:00:23.841206+00', NULL);
INSERT INTO writebehind.streams VALUES ('pageviews', 1, '{"key": ["page"], "merge": {"views": "add"}, "table": "public.pageviews", "topic": "format1-pageviews", "key_format": {"types": ["text"], "partitions": 2}}', '51c96015-d55b-471c-a390-fc00d7b3717b', NULL, NULL, '2026-12-20 02:00:23.885654+00', NULL);
ALTER TABLE ONLY public.carts
    ADD CONSTRAINT carts_pkey PRIMARY KEY (key);
ALTER TABLE ONLY public.orders
    ADD CONSTRAINT orders_pkey PRIMARY KEY (region, id);
ALTER TABLE ONLY public.pageviews
    ADD CONSTRAINT pageviews_pkey PRIMARY KEY (page);
ALTER TABLE ONLY writebehind.checkpoints
    ADD CONSTRAINT checkpoints_pkey PRIMARY KEY (stream, partition);
ALTER TABLE ONLY writebehind.dead_letters
    ADD CONSTRAINT dead_letters_pkey PRIMARY KEY (stream, partition, "offset");
ALTER TABLE ONLY writebehind.migrations
    ADD CONSTRAINT migrations_pkey PRIMARY KEY (version);
ALTER TABLE ONLY writebehind.streams
    ADD CONSTRAINT streams_pkey PRIMARY KEY (name);
CREATE INDEX dead_letters_closed ON writebehind.dead_letters USING btree (stream, closed_at) WHERE (state <> 'open'::text);
CREATE INDEX dead_letters_open ON writebehind.dead_letters USING btree (stream, partition, key_hash) WHERE (state = 'open'::text);
CREATE INDEX dead_letters_redrive ON writebehind.dead_letters USING btree (stream, partition, "offset") WHERE redrive;
ALTER TABLE ONLY writebehind.checkpoints
    ADD CONSTRAINT checkpoints_stream_fkey FOREIGN KEY (stream) REFERENCES writebehind.streams(name) ON DELETE CASCADE;
ALTER TABLE ONLY writebehind.dead_letters
    ADD CONSTRAINT dead_letters_stream_fkey FOREIGN KEY (stream) REFERENCES writebehind.streams(name) ON DELETE CASCADE;
