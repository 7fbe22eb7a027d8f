create table if not exists scores (
    player_id bigint primary key,
    name      text not null check (length(name) between 1 and 40),
    points    bigint not null check (points >= 0)
);
create index if not exists scores_by_points on scores (points desc, player_id);

create table if not exists pageviews (
    page      text primary key,
    views     bigint not null default 0,
    last_seen timestamptz
);
