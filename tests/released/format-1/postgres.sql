SELECT pg_catalog.set_config('search_path', '', false);
CREATE TABLE public.baton_deliveries (
    webhook text NOT NULL COLLATE pg_catalog."C",
    id bigint NOT NULL,
    due bigint NOT NULL,
    tries bigint DEFAULT 0 NOT NULL,
    body text NOT NULL
);
CREATE TABLE public.baton_dependents (
    task_id text NOT NULL COLLATE pg_catalog."C",
    seq bigint NOT NULL,
    dependent_id text NOT NULL
);
CREATE TABLE public.baton_lease (
    name text NOT NULL,
    env text NOT NULL,
    epoch bigint DEFAULT 0 NOT NULL,
    holder text DEFAULT ''::text NOT NULL,
    expires_at bigint DEFAULT 0 NOT NULL
);
CREATE TABLE public.baton_migrations (
    version bigint NOT NULL
);
CREATE TABLE public.baton_notifications (
    id bigint NOT NULL,
    task_id text NOT NULL COLLATE pg_catalog."C",
    user_id text COLLATE pg_catalog."C",
    app_name text NOT NULL,
    is_read bigint DEFAULT 0 NOT NULL,
    body text NOT NULL
);
CREATE TABLE public.baton_registry (
    kind text NOT NULL COLLATE pg_catalog."C",
    name text NOT NULL COLLATE pg_catalog."C",
    body text NOT NULL
);
CREATE TABLE public.baton_requests (
    id text NOT NULL COLLATE pg_catalog."C",
    created_at bigint NOT NULL,
    body text NOT NULL,
    reply text
);
CREATE TABLE public.baton_results (
    task_id text NOT NULL COLLATE pg_catalog."C",
    stage bigint NOT NULL,
    result text NOT NULL
);
CREATE TABLE public.baton_tallies (
    number bigint NOT NULL,
    body text NOT NULL
);
CREATE TABLE public.tasks (
    id text DEFAULT ((((lpad(to_hex(((EXTRACT(epoch FROM clock_timestamp()) * (1000)::numeric))::bigint), 12, '0'::text) || '7'::text) || substr(replace((gen_random_uuid())::text, '-'::text, ''::text), 14)))::uuid)::text NOT NULL COLLATE pg_catalog."C",
    app_name text COLLATE pg_catalog."C",
    commands text NOT NULL,
    kws text,
    next_run timestamp with time zone,
    cron text,
    priority bigint DEFAULT 0,
    max_retries bigint DEFAULT 0,
    status text DEFAULT 'IDLE'::text NOT NULL COLLATE pg_catalog."C",
    exit_code integer,
    result text,
    error text,
    seq bigint DEFAULT ((EXTRACT(epoch FROM clock_timestamp()) * (1000000)::numeric))::bigint NOT NULL,
    shelf smallint,
    due bigint,
    wake_at bigint,
    spilled bigint,
    queue text COLLATE pg_catalog."C",
    permit text COLLATE pg_catalog."C",
    unique_key text COLLATE pg_catalog."C",
    next_task text COLLATE pg_catalog."C",
    group_name text COLLATE pg_catalog."C",
    parent_id text COLLATE pg_catalog."C",
    type_name text COLLATE pg_catalog."C",
    options text,
    state text
)
WITH (fillfactor='42', autovacuum_vacuum_scale_factor='0.05');
INSERT INTO public.baton_dependents VALUES ('executing', 1099511627792, 'dependent');
INSERT INTO public.baton_lease VALUES ('manager_app', 'dev', 1, '', 0);
INSERT INTO public.baton_migrations VALUES (1);
INSERT INTO public.baton_notifications VALUES (1099511627778, 'finished', 'u', 'app', 0, '{"id":"1099511627778","task_id":"finished","job_id":"01a2a16b-d579-72e2-8020-3154ad5f9207","app_name":"app","user_id":"u","status":"FINISHED","exit_code":0,"result":1000000000000000000000000000000,"error":null,"created_at":"2026-12-23T05:42:08.511Z","read":false}');
INSERT INTO public.baton_registry VALUES ('type', 'mail', '{"max_retries":2}');
INSERT INTO public.baton_registry VALUES ('executor', 'host-18778-f4815b25', '{"app_name":"app","slots":16,"methods":["echo","fail","probe","sleep"],"version":"0.1.0","interval":0.3,"group":"app","inbox":"dev.app.executor.host-18778-f4815b25","joined_at":"2026-12-23T05:42:08.501Z","unread":null}');
INSERT INTO public.baton_registry VALUES ('app', 'held', '{"limits":{"paused":true,"max_concurrency":null,"rate_limit":{"count":100,"per":1}},"starts":[]}');
INSERT INTO public.baton_registry VALUES ('app', 'app', '{"limits":{"paused":true,"max_concurrency":null,"rate_limit":null},"starts":[]}');
INSERT INTO public.baton_results VALUES ('message', 0, '"xxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxx"');
INSERT INTO public.baton_results VALUES ('message', 1, '"yyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyy"');
INSERT INTO public.baton_tallies VALUES (0, '{"app":{"tasks":[0,1,0,0,0,0,0,0,0],"blocks":{"2147483648":[1,0]}}}');
INSERT INTO public.baton_tallies VALUES (1, '{"app":{"tasks":[0,-1,0,0,0,0,1,0,0],"blocks":{"2147483648":[-1,0]}}}');
INSERT INTO public.baton_tallies VALUES (2, '{"app":{"tasks":[0,1,0,0,0,0,0,0,0],"blocks":{"2147483648":[1,0]}}}');
INSERT INTO public.baton_tallies VALUES (3, '{"app":{"tasks":[0,-1,0,0,0,0,0,1,0],"blocks":{"2147483648":[-1,0]}}}');
INSERT INTO public.baton_tallies VALUES (4, '{"app":{"tasks":[0,1,0,0,0,0,0,0,0],"blocks":{"2147483648":[1,0]}}}');
INSERT INTO public.baton_tallies VALUES (5, '{"app":{"tasks":[0,-1,1,0,0,0,0,0,0],"blocks":{"2147483648":[-1,1]}}}');
INSERT INTO public.baton_tallies VALUES (6, '{"app":{"tasks":[0,0,-1,0,0,0,0,1,0],"blocks":{"2147483648":[0,-1]}}}');
INSERT INTO public.baton_tallies VALUES (7, '{"app":{"tasks":[0,1,0,0,0,0,0,0,0],"blocks":{"2147483648":[1,0]}}}');
INSERT INTO public.baton_tallies VALUES (8, '{"app":{"tasks":[0,-1,0,0,0,0,0,1,0],"blocks":{"2147483648":[-1,0]}}}');
INSERT INTO public.baton_tallies VALUES (9, '{"app":{"tasks":[1,0,0,0,0,0,0,0,0]}}');
INSERT INTO public.baton_tallies VALUES (10, '{"app":{"tasks":[0,1,0,0,0,0,0,0,0],"blocks":{"2147483648":[1,0]}}}');
INSERT INTO public.baton_tallies VALUES (11, '{"app":{"tasks":[0,-1,0,0,0,0,0,1,0],"blocks":{"2147483648":[-1,0]}}}');
INSERT INTO public.baton_tallies VALUES (12, '{"app":{"tasks":[1,0,0,0,0,0,0,0,0]}}');
INSERT INTO public.baton_tallies VALUES (13, '{"app":{"tasks":[1,0,0,0,0,0,0,0,0]}}');
INSERT INTO public.baton_tallies VALUES (14, '{"app":{"tasks":[1,0,0,0,0,0,0,0,0]}}');
INSERT INTO public.baton_tallies VALUES (15, '{"app":{"tasks":[0,1,0,0,0,0,0,0,0],"blocks":{"2147483648":[1,0]}}}');
INSERT INTO public.baton_tallies VALUES (16, '{"app":{"tasks":[0,-1,0,0,1,0,0,0,0],"blocks":{"2147483648":[-1,0]}}}');
INSERT INTO public.baton_tallies VALUES (17, '{"app":{"tasks":[0,0,0,0,1,0,0,0,0]}}');
INSERT INTO public.baton_tallies VALUES (18, '{"app":{"tasks":[0,1,0,0,0,0,0,0,0],"blocks":{"2147483648":[1,0]}}}');
INSERT INTO public.baton_tallies VALUES (19, '{"app":{"tasks":[0,-1,0,0,1,0,0,0,0],"blocks":{"2147483648":[-1,0]}}}');
INSERT INTO public.baton_tallies VALUES (20, '{"app":{"tasks":[0,1,0,0,0,0,0,0,0],"blocks":{"2147483648":[1,0]}}}');
INSERT INTO public.baton_tallies VALUES (21, '{"app":{"tasks":[0,-1,1,0,0,0,0,0,0],"blocks":{"2147483648":[-1,1]}}}');
INSERT INTO public.baton_tallies VALUES (22, '{"app":{"tasks":[1,0,0,0,0,0,0,0,0]}}');
INSERT INTO public.baton_tallies VALUES (23, '{"app":{"tasks":[0,0,0,0,1,0,0,0,0],"blocks":{"2147483648":[0,0]}}}');
INSERT INTO public.baton_tallies VALUES (24, '{"app":{"tasks":[0,2,0,0,1,0,0,0,0],"blocks":{"2147483648":[2,0]}}}');
INSERT INTO public.baton_tallies VALUES (25, '{"app":{"tasks":[0,1,0,0,0,0,0,0,0],"blocks":{"2147483648":[1,0]}}}');
INSERT INTO public.baton_tallies VALUES (26, '{"app":{"tasks":[0,0,0,0,1,0,0,0,0],"blocks":{"2147483648":[0,0]}}}');
INSERT INTO public.baton_tallies VALUES (27, '{"app":{"tasks":[0,1,0,0,0,0,0,0,0],"blocks":{"2147483648":[1,0]}}}');
INSERT INTO public.baton_tallies VALUES (28, '{"app":{"tasks":[0,-1,0,0,1,0,0,0,0],"blocks":{"2147483648":[-1,0]}}}');
INSERT INTO public.baton_tallies VALUES (29, '{"app":{"tasks":[0,-3,3,0,0,0,0,0,0],"blocks":{"2147483648":[-3,3]}}}');
INSERT INTO public.baton_tallies VALUES (30, '{"app":{"tasks":[0,1,0,0,0,0,0,0,0],"blocks":{"2147483648":[1,0]}}}');
INSERT INTO public.baton_tallies VALUES (31, '{"app":{"tasks":[0,-1,1,0,0,0,0,0,0],"blocks":{"2147483648":[-1,1]}}}');
INSERT INTO public.baton_tallies VALUES (32, '{"other":{"tasks":[0,1,0,0,0,0,0,0,0],"blocks":{"2147483648":[1,0]}}}');
INSERT INTO public.baton_tallies VALUES (33, '{"held":{"tasks":[1,0,0,0,0,0,0,0,0]}}');
INSERT INTO public.baton_tallies VALUES (34, '{"app":{"tasks":[-1,0,0,0,0,0,0,0,1]}}');
INSERT INTO public.baton_tallies VALUES (35, '{"app":{"tasks":[0,0,0,0,-1,1,0,0,0]}}');
INSERT INTO public.baton_tallies VALUES (36, '{"app":{"tasks":[0,0,0,1,-1,0,0,0,0]}}');
INSERT INTO public.baton_tallies VALUES (37, '{"board:work":{"tasks":[1,0,0,0,0,0,0,0,0]}}');
INSERT INTO public.baton_tallies VALUES (38, '{"board:work":{"tasks":[-1,0,1,0,0,0,0,0,0],"blocks":{"2147483648":[0,1]}}}');
INSERT INTO public.tasks VALUES ('finished', 'app', '[{"method":"echo","params":{"n": 1000000000000000000000000000000, "text": "\u00e9\u0000\ud83d\ude00", "none": []}},{"method":"echo","params":"[0.n]"}]', '{"a": 1}', '2026-12-23 05:42:08.505+00', NULL, 3, 2, 'FINISHED', 0, '[{"n": 1000000000000000000000000000000, "text": "\u00e9\u0000\ud83d\ude00", "none": []},1000000000000000000000000000000]', NULL, 1099511627777, 6, 1798004528505, 4953764528511, NULL, NULL, NULL, NULL, NULL, 'g', NULL, 'mail', '{"spec":{"max_retries":2,"priority":3,"notify":true,"user_id":"u","retention":3155760000,"description":"all fields","meta":{"m": 1},"group":"g","is_result":true,"type":"mail"},"origin":{"fingerprint":"6bb418d0892a8d02a68fbf6e"}}', '{"job":"01a2a16b-d579-72e2-8020-3154ad5f9207","done":true,"stage":2,"reached":2,"attempt":1,"made":1798004528505,"sent":1798004528505,"ended":1798004528511,"by":"host-18778-f4815b25","log":[[0,1798004528505,0,0],[1,0,0,1],[2,5,0,1,"host-18778-f4815b25"],[6,1,2,1,""]]}');
INSERT INTO public.tasks VALUES ('failed', 'app', '[{"method":"echo","params":1},{"method":"fail","params":{"message": "planned"}}]', NULL, '2026-12-23 05:42:08.545+00', NULL, 0, 0, 'FAILED', 1, '[1]', '{"type":"error","message":"planned","stage":1,"details":null}', 1099511627779, 7, 1798004528545, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL, '{"origin":{"fingerprint":"79bedfd736e30b310f517a6b"}}', '{"job":"01a2a16b-d5a1-7864-b679-5cca9f5ddc75","done":true,"stage":1,"reached":2,"attempt":1,"made":1798004528545,"sent":1798004528545,"ended":1798004528555,"by":"host-18778-f4815b25","log":[[0,1798004528545,0,0],[1,0,0,1],[2,8,0,1,"host-18778-f4815b25"],[7,2,1,1,"","error: planned"]]}');
INSERT INTO public.tasks VALUES ('reverted', 'app', '[{"method":"echo","params":{"n": 1},"revert":true},{"method":"fail","params":{"message": "planned"}}]', NULL, '2026-12-23 05:42:08.663+00', NULL, 0, 0, 'FAILED', 1, '[{"n": 1}]', '{"type":"error","message":"planned","stage":1,"details":null}', 1099511627781, 7, 1798004528663, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL, '{"origin":{"fingerprint":"93db571077224fe57b2cdb4b"}}', '{"job":"01a2a16b-d612-75d5-b96c-d18969c9688f","done":true,"stage":1,"attempt":2,"made":1798004528658,"sent":1798004528663,"ended":1798004528674,"by":"host-18778-f4815b25","reverted":true,"log":[[0,1798004528658,0,0],[1,0,0,1],[2,4,0,1,"host-18778-f4815b25"],[3,1,0,1,"","to revert stage 0, after error: planned"],[1,0,0,2,null,"revert"],[2,10,0,2,"host-18778-f4815b25"],[7,1,1,2,"","error: planned"]]}');
INSERT INTO public.tasks VALUES ('timed-out', 'app', '[{"method":"sleep","params":{"seconds": 60},"max_timeout":0.05}]', NULL, '2026-12-23 05:42:08.581+00', NULL, 0, 0, 'FAILED', 130, '[]', '{"type":"timeout","message":"the stage ran past its max_timeout of 50ms","stage":0,"details":null}', 1099511627780, 7, 1798004528581, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL, '{"origin":{"fingerprint":"29052436436e05951d4ef1f6"}}', '{"job":"01a2a16b-d5c5-72d4-84c0-e5b8a9aea6b8","done":true,"reached":1,"attempt":1,"made":1798004528581,"sent":1798004528581,"ended":1798004528644,"by":"host-18778-f4815b25","log":[[0,1798004528581,0,0],[1,0,0,1],[2,4,0,1,"host-18778-f4815b25"],[7,59,0,1,"","timeout: the stage ran past its max_timeout of 50ms"]]}');
INSERT INTO public.tasks VALUES ('cancelled', 'app', '[{"method":"echo","params":1}]', NULL, '2026-12-23 06:42:08.687+00', NULL, 0, 0, 'CANCELLED', 130, '[]', '{"type":"cancelled","message":"cancelled by a user","stage":0,"details":null}', 1099511627782, 8, 1798008128687, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL, '{"spec":{"delay":3600},"origin":{"fingerprint":"8396a0afcc04e67c5af36378"}}', '{"job":"01a2a16b-d62f-7928-9158-8a8070c61e64","done":true,"attempt":0,"made":1798004528687,"ended":1798004529071,"log":[[0,1798004528687,0,0],[8,384,0,0,null,"cancelled: cancelled by a user"]]}');
INSERT INTO public.tasks VALUES ('awaits-retry', 'app', '[{"method":"probe","params":{"fail_times": 1, "returns": 2}}]', NULL, '2126-12-24 05:42:08.706+00', NULL, 0, 1, 'FAILED', 1, '[]', '{"type":"probe","message":"failed as the script says","stage":0,"details":null}', 1099511627783, 7, 4953764528706, 4953764528706, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL, '{"spec":{"max_retries":1,"retry_delay":3155760000},"origin":{"fingerprint":"2780642ed0827338a3057162"}}', '{"job":"01a2a16b-d63d-75ff-8978-8b1711160869","reached":1,"attempt":1,"retrying":true,"made":1798004528701,"sent":1798004528701,"by":"host-18778-f4815b25","log":[[0,1798004528701,0,0],[1,0,0,1],[2,4,0,1,"host-18778-f4815b25"],[7,1,0,1,"","probe: failed as the script says"]]}');
INSERT INTO public.tasks VALUES ('delayed', 'app', '[{"method":"echo","params":1}]', NULL, '2200-01-01 00:00:00+00', NULL, 0, 0, 'IDLE', NULL, '[]', NULL, 1099511627784, 0, 7258118400000, 7258118400000, NULL, NULL, NULL, 'once', NULL, NULL, NULL, NULL, '{"spec":{"next_run":"2200-01-01T00:00:00Z","unique_key":"once"},"origin":{"fingerprint":"028ffd5e7428116f38ca6c04"}}', '{"job":"01a2a16b-d65e-72ce-9da9-c81f9f829a17","attempt":0,"made":1798004528734,"log":[[0,1798004528734,0,0]]}');
INSERT INTO public.tasks VALUES ('disabled', 'app', '[{"method":"echo","params":1}]', NULL, '2026-12-23 05:42:08.747+00', NULL, 0, 0, 'IDLE', NULL, '[]', NULL, 1099511627785, 0, 1798004528747, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL, '{"spec":{"enabled":false},"origin":{"fingerprint":"604dbd6a4c65e578fadd156b"}}', '{"job":"01a2a16b-d66b-70d8-8554-07eb07e4aebf","attempt":0,"made":1798004528747,"log":[[0,1798004528747,0,0]]}');
INSERT INTO public.tasks VALUES ('cron', 'app', '[{"method":"echo","params":1}]', NULL, '2200-01-01 00:00:00+00', '0 3 1 1 *', 0, 0, 'IDLE', NULL, '[]', NULL, 1099511627786, 0, 7258118400000, 7258118400000, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL, '{"spec":{"next_run":"2200-01-01T00:00:00Z","cron":"0 3 1 1 *","timezone":"Europe/Berlin"},"origin":{"fingerprint":"b7460015de59ae6c022bf9c8"}}', '{"job":"01a2a16b-d671-711b-977f-a3959eb6521c","attempt":0,"made":1798004528753,"log":[[0,1798004528753,0,0]]}');
INSERT INTO public.tasks VALUES ('paused', 'app', '[{"method":"echo","params":1},{"method":"_MESSAGE_"}]', NULL, '2026-12-23 05:42:08.76+00', NULL, 0, 0, 'PAUSED', NULL, '[1]', NULL, 1099511627787, 5, 1798004528760, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL, '{"origin":{"fingerprint":"31f88f591b7f2f8db67dd7e9"}}', '{"job":"01a2a16b-d678-767c-8a2c-0304b15e1dcc","stage":1,"reached":2,"attempt":1,"made":1798004528760,"sent":1798004528760,"by":"host-18778-f4815b25","pause":true,"wait":{"on":"Message","limit":null},"log":[[0,1798004528760,0,0],[1,0,0,1],[2,6,0,1,"host-18778-f4815b25"],[4,0,1,1,"","for a message"],[5,309,1,1,null,"paused"]]}');
INSERT INTO public.tasks VALUES ('timer', 'app', '[{"method":"_TIMER_","params":{"timer": "100years"}}]', NULL, '2026-12-23 05:42:08.791+00', NULL, 0, 0, 'WAITING', NULL, '[]', NULL, 1099511627788, 4, 1798004528791, 4953764528791, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL, '{"origin":{"fingerprint":"fc0209debe5165623a549e5b"}}', '{"job":"01a2a16b-d697-7eb2-b606-4866645f437f","reached":1,"attempt":0,"made":1798004528791,"wait":{"on":{"Timer":"2126-12-24T05:42:08.791Z"},"limit":null},"log":[[0,1798004528791,0,0],[4,0,0,0,null,"for a timer, until 2126-12-24T05:42:08.791Z"]]}');
INSERT INTO public.tasks VALUES ('message', 'app', '[{"method":"echo","params":"xxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxx"},{"method":"echo","params":"yyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyy"},{"method":"_MESSAGE_"},{"method":"echo","params":"[1]"}]', NULL, '2026-12-23 05:42:08.812+00', NULL, 0, 0, 'WAITING', NULL, '[]', NULL, 1099511627789, 4, 1798004528812, NULL, 2, NULL, NULL, NULL, NULL, NULL, NULL, NULL, '{"origin":{"fingerprint":"f7b44d4232380845744132b4"}}', '{"job":"01a2a16b-d6ac-731f-914b-9984af2b90a4","stage":2,"reached":3,"attempt":1,"made":1798004528812,"sent":1798004528812,"by":"host-18778-f4815b25","wait":{"on":"Message","limit":null},"log":[[0,1798004528812,0,0],[1,0,0,1],[2,7,0,1,"host-18778-f4815b25"],[4,1,2,1,"","for a message"]]}');
INSERT INTO public.tasks VALUES ('executing', 'app', '[{"method":"echo","params":1},{"method":"probe","params":{"wait_for": "gate", "returns": "[0]"}},{"method":"_MESSAGE_"}]', NULL, '2026-12-23 05:42:08.85+00', NULL, 0, 0, 'EXECUTED', NULL, '[1]', NULL, 1099511627790, 6, 1798004528850, NULL, NULL, NULL, 'key', NULL, NULL, NULL, NULL, NULL, '{"spec":{"on_success":{"commands":[{"method":"echo","params":"[kws.parent.status]"}],"id":"callback"},"concurrency_key":"key"},"origin":{"fingerprint":"ddbc98f01cbf2e0e77a7bd60"}}', '{"job":"01a2a16b-d6d2-7375-a035-30eff3302356","stage":1,"reached":2,"attempt":1,"made":1798004528850,"sent":1798004528850,"by":"host-18778-f4815b25","flight":{"app":"app","until":2,"owner":"host-18778-f4815b25"},"mailbox":[{"early": true}],"has_dependents":true,"log":[[0,1798004528850,0,0],[1,0,0,1],[2,8,0,1,"host-18778-f4815b25"]]}');
INSERT INTO public.tasks VALUES ('behind-key', 'app', '[{"method":"echo","params":1}]', NULL, '2026-12-23 05:42:08.884+00', NULL, 0, 0, 'IDLE', NULL, '[]', NULL, 1099511627791, 0, 1798004528884, NULL, NULL, 'kkey7fffffff', NULL, NULL, NULL, NULL, NULL, NULL, '{"spec":{"concurrency_key":"key"},"origin":{"fingerprint":"2e6d1a613508dffb0ea49922"}}', '{"job":"01a2a16b-d6f4-7a94-928f-4da059a3516f","attempt":0,"made":1798004528884,"log":[[0,1798004528884,0,0]]}');
INSERT INTO public.tasks VALUES ('dependent', 'app', '[{"method":"echo","params":"[deps.0]"}]', NULL, '2026-12-23 05:42:08.889+00', NULL, 0, 0, 'WAITING', NULL, '[]', NULL, 1099511627792, 4, 1798004528889, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL, '{"spec":{"depends_on":["executing"]},"origin":{"fingerprint":"44e7145fb96f64d200469270"}}', '{"job":"01a2a16b-d6f9-73e3-9b74-dc56eb3e16cd","attempt":0,"made":1798004528889,"wait":{"on":"Dependencies","limit":null},"blocked_on":[0],"log":[[0,1798004528889,0,0],[4,0,0,0,null,"for the tasks executing"]]}');
INSERT INTO public.tasks VALUES ('map', 'app', '[{"method":"_MAP_","params":{"items": [1, 2, 3], "concurrency": 2, "commands": [{"method": "probe", "params": {"wait_for": "gate", "returns": "[item]"}}]}}]', NULL, '2026-12-23 05:42:08.904+00', NULL, 0, 0, 'WAITING', NULL, '[]', NULL, 1099511627793, 4, 1798004528904, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL, '{"origin":{"fingerprint":"b6c565eeedd5de1b8e256310"}}', '{"job":"01a2a16b-d708-7a1b-be0b-f0a8f69037c5","reached":1,"attempt":0,"made":1798004528904,"wait":{"on":"Subtasks","limit":null},"family":{"id":1099511627794,"stage":0,"total":3,"spawned":2,"open":2,"unfinished":0,"concurrency":2},"first_family":1099511627794,"log":[[0,1798004528904,0,0],[4,0,0,0,null,"for 3 of 3 subtasks"]]}');
INSERT INTO public.tasks VALUES ('spawner', 'app', '[{"method":"probe","params":{"spawn": [{"commands": [{"method": "probe", "params": {"wait_for": "gate", "returns": 1}}]}], "returns": 0}},{"method":"echo","params":1}]', NULL, '2026-12-23 05:42:08.918+00', NULL, 0, 0, 'WAITING', NULL, '[0]', NULL, 1099511627797, 4, 1798004528918, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL, '{"origin":{"fingerprint":"c7b07ef637b48d8078432637"}}', '{"job":"01a2a16b-d716-7e08-b817-d0b13c3ba73b","stage":1,"reached":1,"attempt":1,"made":1798004528918,"sent":1798004528918,"by":"host-18778-f4815b25","wait":{"on":"Subtasks","limit":null},"family":{"id":1099511627798,"stage":0,"total":1,"spawned":1,"open":1,"unfinished":0,"concurrency":null},"first_family":1099511627798,"log":[[0,1798004528918,0,0],[1,0,0,1],[2,3,0,1,"host-18778-f4815b25"],[4,0,1,1,"","for 1 of 1 subtasks"]]}');
INSERT INTO public.tasks VALUES ('01a2a16b-d708-7db0-a1f4-e0ea07100a94', 'app', '[{"method":"probe","params":{"wait_for": "gate", "returns": "[item]"}}]', NULL, '2026-12-23 05:42:08.904+00', NULL, 0, 0, 'EXECUTED', NULL, '[]', NULL, 1099511627795, 6, 1798004528904, NULL, NULL, NULL, NULL, NULL, NULL, NULL, 'map', NULL, '{"origin":{"parent":{"id":"map","family":1099511627794,"depth":1},"inputs":{"item":1,"index":0}}}', '{"job":"01a2a16b-d708-77d6-9b8d-9daff0d28123","reached":1,"attempt":1,"made":1798004528904,"sent":1798004528904,"by":"host-18778-f4815b25","flight":{"app":"app","until":1,"owner":"host-18778-f4815b25"},"log":[[0,1798004528904,0,0],[1,0,0,1],[2,5,0,1,"host-18778-f4815b25"]]}');
INSERT INTO public.tasks VALUES ('01a2a16b-d708-741a-910e-7e90494a5fbe', 'app', '[{"method":"probe","params":{"wait_for": "gate", "returns": "[item]"}}]', NULL, '2026-12-23 05:42:08.904+00', NULL, 0, 0, 'EXECUTED', NULL, '[]', NULL, 1099511627796, 6, 1798004528904, NULL, NULL, NULL, NULL, NULL, NULL, NULL, 'map', NULL, '{"origin":{"parent":{"id":"map","family":1099511627794,"depth":1},"inputs":{"item":2,"index":1}}}', '{"job":"01a2a16b-d708-7a25-94fb-4e97a87c6965","reached":1,"attempt":1,"made":1798004528904,"sent":1798004528904,"by":"host-18778-f4815b25","flight":{"app":"app","until":1,"owner":"host-18778-f4815b25"},"log":[[0,1798004528904,0,0],[1,0,0,1],[2,5,0,1,"host-18778-f4815b25"]]}');
INSERT INTO public.tasks VALUES ('01a2a16b-d719-7cce-87b6-a3b2d0b9ff05', 'app', '[{"method":"probe","params":{"wait_for": "gate", "returns": 1}}]', NULL, '2026-12-23 05:42:08.921+00', NULL, 0, 0, 'EXECUTED', NULL, '[]', NULL, 1099511627799, 6, 1798004528921, NULL, NULL, NULL, NULL, NULL, NULL, NULL, 'spawner', NULL, '{"origin":{"parent":{"id":"spawner","family":1099511627798,"depth":1}}}', '{"job":"01a2a16b-d719-7924-a84f-6bedf0898909","reached":1,"attempt":1,"made":1798004528921,"sent":1798004528921,"by":"host-18778-f4815b25","flight":{"app":"app","until":1,"owner":"host-18778-f4815b25"},"log":[[0,1798004528921,0,0],[1,0,0,1],[2,6,0,1,"host-18778-f4815b25"]]}');
INSERT INTO public.tasks VALUES ('reverting', 'app', '[{"method":"probe","params":{"returns": 1, "on_revert": {"wait_for": "gate"}},"revert":true},{"method":"fail","params":{"message": "planned"}}]', NULL, '2026-12-23 05:42:08.982+00', NULL, 0, 0, 'EXECUTED', 1, '[1]', '{"type":"error","message":"planned","stage":1,"details":null}', 1099511627801, 6, 1798004528982, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL, '{"origin":{"fingerprint":"dfc25e0e2ab277a06853fdf4"}}', '{"job":"01a2a16b-d750-7c0e-85a8-2333c88b322a","stage":1,"reached":2,"attempt":2,"made":1798004528976,"sent":1798004528982,"by":"host-18778-f4815b25","flight":{"app":"app","until":1,"owner":"host-18778-f4815b25"},"ending":"FAILED","undo":0,"log":[[0,1798004528976,0,0],[1,0,0,1],[2,5,0,1,"host-18778-f4815b25"],[3,1,0,1,"","to revert stage 0, after error: planned"],[1,0,0,2,null,"revert"],[2,2,0,2,"host-18778-f4815b25"]]}');
INSERT INTO public.tasks VALUES ('queued', 'other', '[{"method":"echo","params":1}]', NULL, '2026-12-23 05:42:09.055+00', NULL, 0, 0, 'QUEUED', NULL, '[]', NULL, 1099511627802, 6, 1798004529055, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL, '{"spec":{"max_exec_timeout":3600},"origin":{"fingerprint":"79d455072f1eecb4c109333e"}}', '{"job":"01a2a16b-d79f-7d5f-aabe-c939675aec05","attempt":1,"made":1798004529055,"sent":1798004529055,"flight":{"app":"other","until":1},"log":[[0,1798004529055,0,0],[1,0,0,1]]}');
INSERT INTO public.tasks VALUES ('backlog', 'held', '[{"method":"echo","params":1}]', NULL, '2026-12-23 05:42:09.064+00', NULL, 0, 0, 'IDLE', NULL, '[]', NULL, 1099511627803, 0, 1798004529064, NULL, NULL, 'aheld7fffffff', NULL, NULL, NULL, NULL, NULL, NULL, '{"origin":{"fingerprint":"7b55150799909d14aec3bfdb"}}', '{"job":"01a2a16b-d7a8-7d44-9b6d-9d4e0fd529b1","attempt":0,"made":1798004529064,"log":[[0,1798004529064,0,0]]}');
INSERT INTO public.tasks VALUES ('suspended', 'app', '[{"method":"echo","params":{},"app_name":"app","revert":true},{"method":"_MESSAGE_"}]', NULL, '2026-12-23 05:42:09.086+00', NULL, 0, 0, 'SUSPENDED', 130, '[{}]', '{"type":"cancelled","message":"cancelled by a user","stage":1,"details":null}', 1099511627800, 3, 1798004529086, NULL, NULL, 'aapp7fffffff', NULL, NULL, NULL, NULL, NULL, NULL, '{"origin":{"fingerprint":"e52cbcb9e61df027d3e1e4f5"}}', '{"job":"01a2a16b-d732-7b7b-a4e3-2d846478b498","stage":1,"reached":2,"attempt":1,"made":1798004528946,"sent":1798004528946,"by":"host-18778-f4815b25","ending":"CANCELLED","undo":0,"log":[[0,1798004528946,0,0],[1,0,0,1],[2,5,0,1,"host-18778-f4815b25"],[4,1,1,1,"","for a message"],[3,134,0,1,null,"to revert stage 0, after cancelled: cancelled by a user"]]}');
INSERT INTO public.tasks VALUES ('01a2a16b-d7c1-7a6d-a6b3-b4148bd2a04d', 'board:work', '[{"method":"claimed","params":{"n": 1}}]', NULL, '2026-12-23 05:42:09.089+00', NULL, 0, 0, 'EXECUTED', NULL, '[]', NULL, 1099511627804, 6, 1798004529089, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL, '{"spec":{"max_restarts":4294967295}}', '{"job":"01a2a16b-d7c1-755e-9078-ba39939269d2","reached":1,"attempt":1,"made":1798004529089,"by":"me","flight":{"app":"board:work","until":1,"owner":"me","claim":{"token":"01a2a16b-d7c6-7a8e-b059-f3ca459d0e4b","expiry":3600,"renewals":0}},"logbook":["begun"],"log":[[0,1798004529089,0,0],[2,5,0,1,"me","claimed"]]}');
INSERT INTO public.tasks VALUES ('inserted', 'app', '[{"method": "echo"}]', NULL, NULL, NULL, 0, 0, 'IDLE', NULL, NULL, NULL, 1798004530216067, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL);
ALTER TABLE ONLY public.baton_deliveries
    ADD CONSTRAINT baton_deliveries_pkey PRIMARY KEY (webhook, id);
ALTER TABLE ONLY public.baton_dependents
    ADD CONSTRAINT baton_dependents_pkey PRIMARY KEY (task_id, seq);
ALTER TABLE ONLY public.baton_migrations
    ADD CONSTRAINT baton_migrations_pkey PRIMARY KEY (version);
ALTER TABLE ONLY public.baton_notifications
    ADD CONSTRAINT baton_notifications_pkey PRIMARY KEY (id);
ALTER TABLE ONLY public.baton_registry
    ADD CONSTRAINT baton_registry_pkey PRIMARY KEY (kind, name);
ALTER TABLE ONLY public.baton_requests
    ADD CONSTRAINT baton_requests_pkey PRIMARY KEY (id);
ALTER TABLE ONLY public.baton_results
    ADD CONSTRAINT baton_results_pkey PRIMARY KEY (task_id, stage);
ALTER TABLE ONLY public.baton_tallies
    ADD CONSTRAINT baton_tallies_pkey PRIMARY KEY (number);
ALTER TABLE ONLY public.tasks
    ADD CONSTRAINT tasks_pkey PRIMARY KEY (id);
CREATE INDEX baton_deliveries_due ON public.baton_deliveries USING btree (webhook, due, id);
CREATE INDEX baton_notifications_task ON public.baton_notifications USING btree (task_id, id);
CREATE INDEX baton_notifications_user ON public.baton_notifications USING btree (user_id, id) WHERE (user_id IS NOT NULL);
CREATE INDEX baton_tasks_asleep ON public.tasks USING btree (wake_at, seq) WHERE (wake_at IS NOT NULL);
CREATE INDEX baton_tasks_cron ON public.tasks USING btree (seq) WHERE (cron IS NOT NULL);
CREATE INDEX baton_tasks_group ON public.tasks USING btree (group_name, shelf, seq) WHERE (group_name IS NOT NULL);
CREATE INDEX baton_tasks_inserted ON public.tasks USING btree (seq) WHERE (shelf IS NULL);
CREATE INDEX baton_tasks_listed ON public.tasks USING btree (app_name, shelf, seq);
CREATE INDEX baton_tasks_next ON public.tasks USING btree (next_task) WHERE (next_task IS NOT NULL);
CREATE INDEX baton_tasks_parent ON public.tasks USING btree (parent_id, seq) WHERE (parent_id IS NOT NULL);
CREATE INDEX baton_tasks_permit ON public.tasks USING btree (permit) WHERE (permit IS NOT NULL);
CREATE INDEX baton_tasks_ready ON public.tasks USING btree (queue, due, seq) WHERE (queue IS NOT NULL);
CREATE INDEX baton_tasks_type ON public.tasks USING btree (type_name) WHERE (type_name IS NOT NULL);
CREATE INDEX baton_tasks_unique ON public.tasks USING btree (unique_key) WHERE (unique_key IS NOT NULL);
