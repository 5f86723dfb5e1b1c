BEGIN TRANSACTION;
CREATE TABLE baton_deliveries (
    webhook text NOT NULL,
    id      integer NOT NULL,
    due     integer NOT NULL,
    tries   integer NOT NULL DEFAULT 0,
    body    text NOT NULL,
    PRIMARY KEY (webhook, id)
);
CREATE TABLE baton_dependents (
    task_id      text NOT NULL,
    seq          integer NOT NULL,
    dependent_id text NOT NULL,
    PRIMARY KEY (task_id, seq)
);
INSERT INTO "baton_dependents" VALUES('executing',1099511627792,'dependent');
CREATE TABLE baton_lease (
    name       text NOT NULL,
    env        text NOT NULL,
    epoch      integer NOT NULL DEFAULT 0,
    holder     text NOT NULL DEFAULT '',
    expires_at integer NOT NULL DEFAULT 0
);
INSERT INTO "baton_lease" VALUES('manager_app','dev',1,'',0);
CREATE TABLE baton_migrations (version bigint PRIMARY KEY);
INSERT INTO "baton_migrations" VALUES(1);
CREATE TABLE baton_notifications (
    id       integer PRIMARY KEY,
    task_id  text NOT NULL,
    user_id  text,
    app_name text NOT NULL,
    is_read  integer NOT NULL DEFAULT 0,
    body     text NOT NULL
);
INSERT INTO "baton_notifications" VALUES(1099511627778,'finished','u','app',0,'{"id":"1099511627778","task_id":"finished","job_id":"01a2a16b-dccf-7915-b5bc-6ad0fe03bdc8","app_name":"app","user_id":"u","status":"FINISHED","exit_code":0,"result":1000000000000000000000000000000,"error":null,"created_at":"2026-12-23T05:42:10.393Z","read":false}');
CREATE TABLE baton_registry (
    kind text NOT NULL,
    name text NOT NULL,
    body text NOT NULL,
    PRIMARY KEY (kind, name)
);
INSERT INTO "baton_registry" VALUES('type','mail','{"max_retries":2}');
INSERT INTO "baton_registry" VALUES('app','held','{"limits":{"paused":true,"max_concurrency":null,"rate_limit":{"count":100,"per":1}},"starts":[]}');
INSERT INTO "baton_registry" VALUES('executor','host-18837-8b19b6de','{"app_name":"app","slots":16,"methods":["echo","fail","probe","sleep"],"version":"0.1.0","interval":0.3,"group":"app","inbox":"dev.app.executor.host-18837-8b19b6de","joined_at":"2026-12-23T05:42:10.381Z","unread":null}');
INSERT INTO "baton_registry" VALUES('app','app','{"limits":{"paused":true,"max_concurrency":null,"rate_limit":null},"starts":[]}');
CREATE TABLE baton_requests (
    id         text PRIMARY KEY,
    created_at integer NOT NULL,
    body       text NOT NULL,
    reply      text
);
CREATE TABLE baton_results (
    task_id text NOT NULL,
    stage   integer NOT NULL,
    result  text NOT NULL,
    PRIMARY KEY (task_id, stage)
);
INSERT INTO "baton_results" VALUES('message',0,'"xxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxx"');
INSERT INTO "baton_results" VALUES('message',1,'"yyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyy"');
CREATE TABLE baton_tallies (
    number integer PRIMARY KEY,
    body   text NOT NULL
);
INSERT INTO "baton_tallies" VALUES(0,'{"app":{"tasks":[0,1,0,0,0,0,0,0,0],"blocks":{"2147483648":[1,0]}}}');
INSERT INTO "baton_tallies" VALUES(1,'{"app":{"tasks":[0,-1,0,0,0,0,1,0,0],"blocks":{"2147483648":[-1,0]}}}');
INSERT INTO "baton_tallies" VALUES(2,'{"app":{"tasks":[0,1,0,0,0,0,0,0,0],"blocks":{"2147483648":[1,0]}}}');
INSERT INTO "baton_tallies" VALUES(3,'{"app":{"tasks":[0,-1,0,0,0,0,0,1,0],"blocks":{"2147483648":[-1,0]}}}');
INSERT INTO "baton_tallies" VALUES(4,'{"app":{"tasks":[0,1,0,0,0,0,0,0,0],"blocks":{"2147483648":[1,0]}}}');
INSERT INTO "baton_tallies" VALUES(5,'{"app":{"tasks":[0,-1,1,0,0,0,0,0,0],"blocks":{"2147483648":[-1,1]}}}');
INSERT INTO "baton_tallies" VALUES(6,'{"app":{"tasks":[0,0,-1,0,0,0,0,1,0],"blocks":{"2147483648":[0,-1]}}}');
INSERT INTO "baton_tallies" VALUES(7,'{"app":{"tasks":[0,1,0,0,0,0,0,0,0],"blocks":{"2147483648":[1,0]}}}');
INSERT INTO "baton_tallies" VALUES(8,'{"app":{"tasks":[0,-1,0,0,0,0,0,1,0],"blocks":{"2147483648":[-1,0]}}}');
INSERT INTO "baton_tallies" VALUES(9,'{"app":{"tasks":[1,0,0,0,0,0,0,0,0]}}');
INSERT INTO "baton_tallies" VALUES(10,'{"app":{"tasks":[0,1,0,0,0,0,0,0,0],"blocks":{"2147483648":[1,0]}}}');
INSERT INTO "baton_tallies" VALUES(11,'{"app":{"tasks":[0,-1,0,0,0,0,0,1,0],"blocks":{"2147483648":[-1,0]}}}');
INSERT INTO "baton_tallies" VALUES(12,'{"app":{"tasks":[1,0,0,0,0,0,0,0,0]}}');
INSERT INTO "baton_tallies" VALUES(13,'{"app":{"tasks":[1,0,0,0,0,0,0,0,0]}}');
INSERT INTO "baton_tallies" VALUES(14,'{"app":{"tasks":[1,0,0,0,0,0,0,0,0]}}');
INSERT INTO "baton_tallies" VALUES(15,'{"app":{"tasks":[0,1,0,0,0,0,0,0,0],"blocks":{"2147483648":[1,0]}}}');
INSERT INTO "baton_tallies" VALUES(16,'{"app":{"tasks":[0,-1,0,0,1,0,0,0,0],"blocks":{"2147483648":[-1,0]}}}');
INSERT INTO "baton_tallies" VALUES(17,'{"app":{"tasks":[0,0,0,0,1,0,0,0,0]}}');
INSERT INTO "baton_tallies" VALUES(18,'{"app":{"tasks":[0,1,0,0,0,0,0,0,0],"blocks":{"2147483648":[1,0]}}}');
INSERT INTO "baton_tallies" VALUES(19,'{"app":{"tasks":[0,-1,0,0,1,0,0,0,0],"blocks":{"2147483648":[-1,0]}}}');
INSERT INTO "baton_tallies" VALUES(20,'{"app":{"tasks":[0,1,0,0,0,0,0,0,0],"blocks":{"2147483648":[1,0]}}}');
INSERT INTO "baton_tallies" VALUES(21,'{"app":{"tasks":[0,-1,1,0,0,0,0,0,0],"blocks":{"2147483648":[-1,1]}}}');
INSERT INTO "baton_tallies" VALUES(22,'{"app":{"tasks":[1,0,0,0,0,0,0,0,0]}}');
INSERT INTO "baton_tallies" VALUES(23,'{"app":{"tasks":[0,0,0,0,1,0,0,0,0],"blocks":{"2147483648":[0,0]}}}');
INSERT INTO "baton_tallies" VALUES(24,'{"app":{"tasks":[0,2,0,0,1,0,0,0,0],"blocks":{"2147483648":[2,0]}}}');
INSERT INTO "baton_tallies" VALUES(25,'{"app":{"tasks":[0,1,0,0,0,0,0,0,0],"blocks":{"2147483648":[1,0]}}}');
INSERT INTO "baton_tallies" VALUES(26,'{"app":{"tasks":[0,0,0,0,1,0,0,0,0],"blocks":{"2147483648":[0,0]}}}');
INSERT INTO "baton_tallies" VALUES(27,'{"app":{"tasks":[0,1,0,0,0,0,0,0,0],"blocks":{"2147483648":[1,0]}}}');
INSERT INTO "baton_tallies" VALUES(28,'{"app":{"tasks":[0,-1,0,0,1,0,0,0,0],"blocks":{"2147483648":[-1,0]}}}');
INSERT INTO "baton_tallies" VALUES(29,'{"app":{"tasks":[0,-3,3,0,0,0,0,0,0],"blocks":{"2147483648":[-3,3]}}}');
INSERT INTO "baton_tallies" VALUES(30,'{"app":{"tasks":[0,1,0,0,0,0,0,0,0],"blocks":{"2147483648":[1,0]}}}');
INSERT INTO "baton_tallies" VALUES(31,'{"app":{"tasks":[0,-1,1,0,0,0,0,0,0],"blocks":{"2147483648":[-1,1]}}}');
INSERT INTO "baton_tallies" VALUES(32,'{"other":{"tasks":[0,1,0,0,0,0,0,0,0],"blocks":{"2147483648":[1,0]}}}');
INSERT INTO "baton_tallies" VALUES(33,'{"held":{"tasks":[1,0,0,0,0,0,0,0,0]}}');
INSERT INTO "baton_tallies" VALUES(34,'{"app":{"tasks":[-1,0,0,0,0,0,0,0,1]}}');
INSERT INTO "baton_tallies" VALUES(35,'{"app":{"tasks":[0,0,0,0,-1,1,0,0,0]}}');
INSERT INTO "baton_tallies" VALUES(36,'{"app":{"tasks":[0,0,0,1,-1,0,0,0,0]}}');
INSERT INTO "baton_tallies" VALUES(37,'{"board:work":{"tasks":[1,0,0,0,0,0,0,0,0]}}');
INSERT INTO "baton_tallies" VALUES(38,'{"board:work":{"tasks":[-1,0,1,0,0,0,0,0,0],"blocks":{"2147483648":[0,1]}}}');
CREATE TABLE tasks (
    id          text NOT NULL PRIMARY KEY DEFAULT (
                    printf('%08x-%04x-7%03x-%04x-%012x',
                        CAST((julianday('now') - 2440587.5) * 86400000 AS integer) >> 16,
                        CAST((julianday('now') - 2440587.5) * 86400000 AS integer) & 65535,
                        random() & 4095, random() & 16383 | 32768, random() & 281474976710655)),
    app_name    text,
    commands    text NOT NULL,
    kws         text,
    next_run    text,
    cron        text,
    priority    integer DEFAULT 0,
    max_retries integer DEFAULT 0,

    status      text NOT NULL DEFAULT 'IDLE',
    exit_code   integer,
    result      text,
    error       text,

    seq         integer NOT NULL DEFAULT 0,
    shelf       integer,
    due         integer,
    wake_at     integer,
    spilled     integer,
    queue       text,
    permit      text,
    unique_key  text,
    next_task   text,
    group_name  text,
    parent_id   text,
    type_name   text,
    options     text,
    state       text
);
INSERT INTO "tasks" VALUES('finished','app','[{"method":"echo","params":{"n": 1000000000000000000000000000000, "text": "\u00e9\u0000\ud83d\ude00", "none": []}},{"method":"echo","params":"[0.n]"}]','{"a": 1}','2026-12-23T05:42:10.383Z',NULL,3,2,'FINISHED',0,'[{"n": 1000000000000000000000000000000, "text": "\u00e9\u0000\ud83d\ude00", "none": []},1000000000000000000000000000000]',NULL,1099511627777,6,1798004530383,4953764530393,NULL,NULL,NULL,NULL,NULL,'g',NULL,'mail','{"spec":{"max_retries":2,"priority":3,"notify":true,"user_id":"u","retention":3155760000,"description":"all fields","meta":{"m": 1},"group":"g","is_result":true,"type":"mail"},"origin":{"fingerprint":"6bb418d0892a8d02a68fbf6e"}}','{"job":"01a2a16b-dccf-7915-b5bc-6ad0fe03bdc8","done":true,"stage":2,"reached":2,"attempt":1,"made":1798004530383,"sent":1798004530383,"ended":1798004530393,"by":"host-18837-8b19b6de","log":[[0,1798004530383,0,0],[1,0,0,1],[2,9,0,1,"host-18837-8b19b6de"],[6,1,2,1,""]]}');
INSERT INTO "tasks" VALUES('failed','app','[{"method":"echo","params":1},{"method":"fail","params":{"message": "planned"}}]',NULL,'2026-12-23T05:42:10.419Z',NULL,0,0,'FAILED',1,'[1]','{"type":"error","message":"planned","stage":1,"details":null}',1099511627779,7,1798004530419,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,'{"origin":{"fingerprint":"79bedfd736e30b310f517a6b"}}','{"job":"01a2a16b-dcf3-7cac-9ca4-3a6b0105a880","done":true,"stage":1,"reached":2,"attempt":1,"made":1798004530419,"sent":1798004530419,"ended":1798004530425,"by":"host-18837-8b19b6de","log":[[0,1798004530419,0,0],[1,0,0,1],[2,5,0,1,"host-18837-8b19b6de"],[7,1,1,1,"","error: planned"]]}');
INSERT INTO "tasks" VALUES('timed-out','app','[{"method":"sleep","params":{"seconds": 60},"max_timeout":0.05}]',NULL,'2026-12-23T05:42:10.449Z',NULL,0,0,'FAILED',130,'[]','{"type":"timeout","message":"the stage ran past its max_timeout of 50ms","stage":0,"details":null}',1099511627780,7,1798004530449,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,'{"origin":{"fingerprint":"29052436436e05951d4ef1f6"}}','{"job":"01a2a16b-dd11-76ac-9c12-837e4414178a","done":true,"reached":1,"attempt":1,"made":1798004530449,"sent":1798004530449,"ended":1798004530513,"by":"host-18837-8b19b6de","log":[[0,1798004530449,0,0],[1,0,0,1],[2,10,0,1,"host-18837-8b19b6de"],[7,54,0,1,"","timeout: the stage ran past its max_timeout of 50ms"]]}');
INSERT INTO "tasks" VALUES('reverted','app','[{"method":"echo","params":{"n": 1},"revert":true},{"method":"fail","params":{"message": "planned"}}]',NULL,'2026-12-23T05:42:10.531Z',NULL,0,0,'FAILED',1,'[{"n": 1}]','{"type":"error","message":"planned","stage":1,"details":null}',1099511627781,7,1798004530531,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,'{"origin":{"fingerprint":"93db571077224fe57b2cdb4b"}}','{"job":"01a2a16b-dd5e-7d56-a3bd-abbbadc2589b","done":true,"stage":1,"attempt":2,"made":1798004530526,"sent":1798004530531,"ended":1798004530535,"by":"host-18837-8b19b6de","reverted":true,"log":[[0,1798004530526,0,0],[1,0,0,1],[2,3,0,1,"host-18837-8b19b6de"],[3,2,0,1,"","to revert stage 0, after error: planned"],[1,0,0,2,null,"revert"],[2,4,0,2,"host-18837-8b19b6de"],[7,0,1,2,"","error: planned"]]}');
INSERT INTO "tasks" VALUES('cancelled','app','[{"method":"echo","params":1}]',NULL,'2026-12-23T06:42:10.559Z',NULL,0,0,'CANCELLED',130,'[]','{"type":"cancelled","message":"cancelled by a user","stage":0,"details":null}',1099511627782,8,1798008130559,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,'{"spec":{"delay":3600},"origin":{"fingerprint":"8396a0afcc04e67c5af36378"}}','{"job":"01a2a16b-dd7f-7f29-ab71-eb58028ea1f5","done":true,"attempt":0,"made":1798004530559,"ended":1798004530928,"log":[[0,1798004530559,0,0],[8,369,0,0,null,"cancelled: cancelled by a user"]]}');
INSERT INTO "tasks" VALUES('awaits-retry','app','[{"method":"probe","params":{"fail_times": 1, "returns": 2}}]',NULL,'2126-12-24T05:42:10.571Z',NULL,0,1,'FAILED',1,'[]','{"type":"probe","message":"failed as the script says","stage":0,"details":null}',1099511627783,7,4953764530571,4953764530571,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,'{"spec":{"max_retries":1,"retry_delay":3155760000},"origin":{"fingerprint":"2780642ed0827338a3057162"}}','{"job":"01a2a16b-dd85-776a-b7be-28ad887ed517","reached":1,"attempt":1,"retrying":true,"made":1798004530565,"sent":1798004530565,"by":"host-18837-8b19b6de","log":[[0,1798004530565,0,0],[1,0,0,1],[2,5,0,1,"host-18837-8b19b6de"],[7,1,0,1,"","probe: failed as the script says"]]}');
INSERT INTO "tasks" VALUES('delayed','app','[{"method":"echo","params":1}]',NULL,'2200-01-01T00:00:00.000Z',NULL,0,0,'IDLE',NULL,'[]',NULL,1099511627784,0,7258118400000,7258118400000,NULL,NULL,NULL,'once',NULL,NULL,NULL,NULL,'{"spec":{"next_run":"2200-01-01T00:00:00Z","unique_key":"once"},"origin":{"fingerprint":"028ffd5e7428116f38ca6c04"}}','{"job":"01a2a16b-dda3-7822-bfc6-26250cd93bf7","attempt":0,"made":1798004530595,"log":[[0,1798004530595,0,0]]}');
INSERT INTO "tasks" VALUES('disabled','app','[{"method":"echo","params":1}]',NULL,'2026-12-23T05:42:10.604Z',NULL,0,0,'IDLE',NULL,'[]',NULL,1099511627785,0,1798004530604,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,'{"spec":{"enabled":false},"origin":{"fingerprint":"604dbd6a4c65e578fadd156b"}}','{"job":"01a2a16b-ddac-7244-b952-039c4deaa99d","attempt":0,"made":1798004530604,"log":[[0,1798004530604,0,0]]}');
INSERT INTO "tasks" VALUES('cron','app','[{"method":"echo","params":1}]',NULL,'2200-01-01T00:00:00.000Z','0 3 1 1 *',0,0,'IDLE',NULL,'[]',NULL,1099511627786,0,7258118400000,7258118400000,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,'{"spec":{"next_run":"2200-01-01T00:00:00Z","cron":"0 3 1 1 *","timezone":"Europe/Berlin"},"origin":{"fingerprint":"b7460015de59ae6c022bf9c8"}}','{"job":"01a2a16b-ddb3-7f2a-9feb-bbad123e4bc2","attempt":0,"made":1798004530611,"log":[[0,1798004530611,0,0]]}');
INSERT INTO "tasks" VALUES('paused','app','[{"method":"echo","params":1},{"method":"_MESSAGE_"}]',NULL,'2026-12-23T05:42:10.617Z',NULL,0,0,'PAUSED',NULL,'[1]',NULL,1099511627787,5,1798004530617,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,'{"origin":{"fingerprint":"31f88f591b7f2f8db67dd7e9"}}','{"job":"01a2a16b-ddb9-773f-9976-d747d527e078","stage":1,"reached":2,"attempt":1,"made":1798004530617,"sent":1798004530617,"by":"host-18837-8b19b6de","pause":true,"wait":{"on":"Message","limit":null},"log":[[0,1798004530617,0,0],[1,0,0,1],[2,5,0,1,"host-18837-8b19b6de"],[4,0,1,1,"","for a message"],[5,308,1,1,null,"paused"]]}');
INSERT INTO "tasks" VALUES('timer','app','[{"method":"_TIMER_","params":{"timer": "100years"}}]',NULL,'2026-12-23T05:42:10.646Z',NULL,0,0,'WAITING',NULL,'[]',NULL,1099511627788,4,1798004530646,4953764530646,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,'{"origin":{"fingerprint":"fc0209debe5165623a549e5b"}}','{"job":"01a2a16b-ddd6-7197-ada7-bb02d053e24f","reached":1,"attempt":0,"made":1798004530646,"wait":{"on":{"Timer":"2126-12-24T05:42:10.646Z"},"limit":null},"log":[[0,1798004530646,0,0],[4,0,0,0,null,"for a timer, until 2126-12-24T05:42:10.646Z"]]}');
INSERT INTO "tasks" VALUES('message','app','[{"method":"echo","params":"xxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxx"},{"method":"echo","params":"yyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyyy"},{"method":"_MESSAGE_"},{"method":"echo","params":"[1]"}]',NULL,'2026-12-23T05:42:10.652Z',NULL,0,0,'WAITING',NULL,'[]',NULL,1099511627789,4,1798004530652,NULL,2,NULL,NULL,NULL,NULL,NULL,NULL,NULL,'{"origin":{"fingerprint":"f7b44d4232380845744132b4"}}','{"job":"01a2a16b-dddc-7a13-8a6c-54fe7c6cb811","stage":2,"reached":3,"attempt":1,"made":1798004530652,"sent":1798004530652,"by":"host-18837-8b19b6de","wait":{"on":"Message","limit":null},"log":[[0,1798004530652,0,0],[1,0,0,1],[2,4,0,1,"host-18837-8b19b6de"],[4,1,2,1,"","for a message"]]}');
INSERT INTO "tasks" VALUES('executing','app','[{"method":"echo","params":1},{"method":"probe","params":{"wait_for": "gate", "returns": "[0]"}},{"method":"_MESSAGE_"}]',NULL,'2026-12-23T05:42:10.700Z',NULL,0,0,'EXECUTED',NULL,'[1]',NULL,1099511627790,6,1798004530700,NULL,NULL,NULL,'key',NULL,NULL,NULL,NULL,NULL,'{"spec":{"on_success":{"commands":[{"method":"echo","params":"[kws.parent.status]"}],"id":"callback"},"concurrency_key":"key"},"origin":{"fingerprint":"ddbc98f01cbf2e0e77a7bd60"}}','{"job":"01a2a16b-de0c-7537-bd33-9ce4bf2a254e","stage":1,"reached":2,"attempt":1,"made":1798004530700,"sent":1798004530700,"by":"host-18837-8b19b6de","flight":{"app":"app","until":2,"owner":"host-18837-8b19b6de"},"mailbox":[{"early": true}],"has_dependents":true,"log":[[0,1798004530700,0,0],[1,0,0,1],[2,4,0,1,"host-18837-8b19b6de"]]}');
INSERT INTO "tasks" VALUES('behind-key','app','[{"method":"echo","params":1}]',NULL,'2026-12-23T05:42:10.751Z',NULL,0,0,'IDLE',NULL,'[]',NULL,1099511627791,0,1798004530751,NULL,NULL,'kkey7fffffff',NULL,NULL,NULL,NULL,NULL,NULL,'{"spec":{"concurrency_key":"key"},"origin":{"fingerprint":"2e6d1a613508dffb0ea49922"}}','{"job":"01a2a16b-de3f-7c61-af29-df170331e4d4","attempt":0,"made":1798004530751,"log":[[0,1798004530751,0,0]]}');
INSERT INTO "tasks" VALUES('dependent','app','[{"method":"echo","params":"[deps.0]"}]',NULL,'2026-12-23T05:42:10.756Z',NULL,0,0,'WAITING',NULL,'[]',NULL,1099511627792,4,1798004530756,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,'{"spec":{"depends_on":["executing"]},"origin":{"fingerprint":"44e7145fb96f64d200469270"}}','{"job":"01a2a16b-de44-7dcf-978a-6e340008de10","attempt":0,"made":1798004530756,"wait":{"on":"Dependencies","limit":null},"blocked_on":[0],"log":[[0,1798004530756,0,0],[4,0,0,0,null,"for the tasks executing"]]}');
INSERT INTO "tasks" VALUES('map','app','[{"method":"_MAP_","params":{"items": [1, 2, 3], "concurrency": 2, "commands": [{"method": "probe", "params": {"wait_for": "gate", "returns": "[item]"}}]}}]',NULL,'2026-12-23T05:42:10.761Z',NULL,0,0,'WAITING',NULL,'[]',NULL,1099511627793,4,1798004530761,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,'{"origin":{"fingerprint":"b6c565eeedd5de1b8e256310"}}','{"job":"01a2a16b-de49-7b7d-aa3e-0fe10063cd07","reached":1,"attempt":0,"made":1798004530761,"wait":{"on":"Subtasks","limit":null},"family":{"id":1099511627794,"stage":0,"total":3,"spawned":2,"open":2,"unfinished":0,"concurrency":2},"first_family":1099511627794,"log":[[0,1798004530761,0,0],[4,0,0,0,null,"for 3 of 3 subtasks"]]}');
INSERT INTO "tasks" VALUES('01a2a16b-de49-70c7-be5d-27859d7b1d31','app','[{"method":"probe","params":{"wait_for": "gate", "returns": "[item]"}}]',NULL,'2026-12-23T05:42:10.761Z',NULL,0,0,'EXECUTED',NULL,'[]',NULL,1099511627795,6,1798004530761,NULL,NULL,NULL,NULL,NULL,NULL,NULL,'map',NULL,'{"origin":{"parent":{"id":"map","family":1099511627794,"depth":1},"inputs":{"item":1,"index":0}}}','{"job":"01a2a16b-de49-7054-a59a-85e52ad09e4f","reached":1,"attempt":1,"made":1798004530761,"sent":1798004530761,"by":"host-18837-8b19b6de","flight":{"app":"app","until":1,"owner":"host-18837-8b19b6de"},"log":[[0,1798004530761,0,0],[1,0,0,1],[2,5,0,1,"host-18837-8b19b6de"]]}');
INSERT INTO "tasks" VALUES('01a2a16b-de49-788d-a054-4c42ac7576ef','app','[{"method":"probe","params":{"wait_for": "gate", "returns": "[item]"}}]',NULL,'2026-12-23T05:42:10.761Z',NULL,0,0,'EXECUTED',NULL,'[]',NULL,1099511627796,6,1798004530761,NULL,NULL,NULL,NULL,NULL,NULL,NULL,'map',NULL,'{"origin":{"parent":{"id":"map","family":1099511627794,"depth":1},"inputs":{"item":2,"index":1}}}','{"job":"01a2a16b-de49-7605-8cc6-1e6d717bf187","reached":1,"attempt":1,"made":1798004530761,"sent":1798004530761,"by":"host-18837-8b19b6de","flight":{"app":"app","until":1,"owner":"host-18837-8b19b6de"},"log":[[0,1798004530761,0,0],[1,0,0,1],[2,6,0,1,"host-18837-8b19b6de"]]}');
INSERT INTO "tasks" VALUES('spawner','app','[{"method":"probe","params":{"spawn": [{"commands": [{"method": "probe", "params": {"wait_for": "gate", "returns": 1}}]}], "returns": 0}},{"method":"echo","params":1}]',NULL,'2026-12-23T05:42:10.769Z',NULL,0,0,'WAITING',NULL,'[0]',NULL,1099511627797,4,1798004530769,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,'{"origin":{"fingerprint":"c7b07ef637b48d8078432637"}}','{"job":"01a2a16b-de51-7542-a7ee-fbcea4a7bf7b","stage":1,"reached":1,"attempt":1,"made":1798004530769,"sent":1798004530769,"by":"host-18837-8b19b6de","wait":{"on":"Subtasks","limit":null},"family":{"id":1099511627798,"stage":0,"total":1,"spawned":1,"open":1,"unfinished":0,"concurrency":null},"first_family":1099511627798,"log":[[0,1798004530769,0,0],[1,0,0,1],[2,4,0,1,"host-18837-8b19b6de"],[4,1,1,1,"","for 1 of 1 subtasks"]]}');
INSERT INTO "tasks" VALUES('01a2a16b-de56-7875-b604-ad78b3f2ce49','app','[{"method":"probe","params":{"wait_for": "gate", "returns": 1}}]',NULL,'2026-12-23T05:42:10.774Z',NULL,0,0,'EXECUTED',NULL,'[]',NULL,1099511627799,6,1798004530774,NULL,NULL,NULL,NULL,NULL,NULL,NULL,'spawner',NULL,'{"origin":{"parent":{"id":"spawner","family":1099511627798,"depth":1}}}','{"job":"01a2a16b-de56-7b03-a1a4-b10390b74711","reached":1,"attempt":1,"made":1798004530774,"sent":1798004530774,"by":"host-18837-8b19b6de","flight":{"app":"app","until":1,"owner":"host-18837-8b19b6de"},"log":[[0,1798004530774,0,0],[1,0,0,1],[2,7,0,1,"host-18837-8b19b6de"]]}');
INSERT INTO "tasks" VALUES('suspended','app','[{"method":"echo","params":{},"app_name":"app","revert":true},{"method":"_MESSAGE_"}]',NULL,'2026-12-23T05:42:10.942Z',NULL,0,0,'SUSPENDED',130,'[{}]','{"type":"cancelled","message":"cancelled by a user","stage":1,"details":null}',1099511627800,3,1798004530942,NULL,NULL,'aapp7fffffff',NULL,NULL,NULL,NULL,NULL,NULL,'{"origin":{"fingerprint":"e52cbcb9e61df027d3e1e4f5"}}','{"job":"01a2a16b-de72-7330-a57a-0f159abe355f","stage":1,"reached":2,"attempt":1,"made":1798004530802,"sent":1798004530802,"by":"host-18837-8b19b6de","ending":"CANCELLED","undo":0,"log":[[0,1798004530802,0,0],[1,0,0,1],[2,4,0,1,"host-18837-8b19b6de"],[4,1,1,1,"","for a message"],[3,135,0,1,null,"to revert stage 0, after cancelled: cancelled by a user"]]}');
INSERT INTO "tasks" VALUES('reverting','app','[{"method":"probe","params":{"returns": 1, "on_revert": {"wait_for": "gate"}},"revert":true},{"method":"fail","params":{"message": "planned"}}]',NULL,'2026-12-23T05:42:10.835Z',NULL,0,0,'EXECUTED',1,'[1]','{"type":"error","message":"planned","stage":1,"details":null}',1099511627801,6,1798004530835,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,'{"origin":{"fingerprint":"dfc25e0e2ab277a06853fdf4"}}','{"job":"01a2a16b-de8e-7e85-a901-f97b5b37f856","stage":1,"reached":2,"attempt":2,"made":1798004530830,"sent":1798004530835,"by":"host-18837-8b19b6de","flight":{"app":"app","until":1,"owner":"host-18837-8b19b6de"},"ending":"FAILED","undo":0,"log":[[0,1798004530830,0,0],[1,0,0,1],[2,4,0,1,"host-18837-8b19b6de"],[3,1,0,1,"","to revert stage 0, after error: planned"],[1,0,0,2,null,"revert"],[2,3,0,2,"host-18837-8b19b6de"]]}');
INSERT INTO "tasks" VALUES('queued','other','[{"method":"echo","params":1}]',NULL,'2026-12-23T05:42:10.911Z',NULL,0,0,'QUEUED',NULL,'[]',NULL,1099511627802,6,1798004530911,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,'{"spec":{"max_exec_timeout":3600},"origin":{"fingerprint":"79d455072f1eecb4c109333e"}}','{"job":"01a2a16b-dedf-7920-b7f3-18941527b7d6","attempt":1,"made":1798004530911,"sent":1798004530911,"flight":{"app":"other","until":1},"log":[[0,1798004530911,0,0],[1,0,0,1]]}');
INSERT INTO "tasks" VALUES('backlog','held','[{"method":"echo","params":1}]',NULL,'2026-12-23T05:42:10.923Z',NULL,0,0,'IDLE',NULL,'[]',NULL,1099511627803,0,1798004530923,NULL,NULL,'aheld7fffffff',NULL,NULL,NULL,NULL,NULL,NULL,'{"origin":{"fingerprint":"7b55150799909d14aec3bfdb"}}','{"job":"01a2a16b-deeb-7aaa-bc92-edf91c31b999","attempt":0,"made":1798004530923,"log":[[0,1798004530923,0,0]]}');
INSERT INTO "tasks" VALUES('01a2a16b-df01-799c-ba35-d617b3dd3882','board:work','[{"method":"claimed","params":{"n": 1}}]',NULL,'2026-12-23T05:42:10.945Z',NULL,0,0,'EXECUTED',NULL,'[]',NULL,1099511627804,6,1798004530945,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,'{"spec":{"max_restarts":4294967295}}','{"job":"01a2a16b-df01-7823-8bda-a4ca249a6010","reached":1,"attempt":1,"made":1798004530945,"by":"me","flight":{"app":"board:work","until":1,"owner":"me","claim":{"token":"01a2a16b-df03-754d-8e03-3a8ec0df6679","expiry":3600,"renewals":0}},"logbook":["begun"],"log":[[0,1798004530945,0,0],[2,2,0,1,"me","claimed"]]}');
INSERT INTO "tasks" VALUES('inserted','app','[{"method": "echo"}]',NULL,NULL,NULL,0,0,'IDLE',NULL,NULL,NULL,0,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL);
CREATE INDEX baton_tasks_listed ON tasks (app_name, shelf, seq);
CREATE INDEX baton_tasks_ready ON tasks (queue, due, seq) WHERE queue IS NOT NULL;
CREATE INDEX baton_tasks_asleep ON tasks (wake_at, seq) WHERE wake_at IS NOT NULL;
CREATE INDEX baton_tasks_inserted ON tasks (seq) WHERE shelf IS NULL;
CREATE INDEX baton_tasks_permit ON tasks (permit) WHERE permit IS NOT NULL;
CREATE INDEX baton_tasks_unique ON tasks (unique_key) WHERE unique_key IS NOT NULL;
CREATE INDEX baton_tasks_next ON tasks (next_task) WHERE next_task IS NOT NULL;
CREATE INDEX baton_tasks_group ON tasks (group_name, shelf, seq) WHERE group_name IS NOT NULL;
CREATE INDEX baton_tasks_parent ON tasks (parent_id, seq) WHERE parent_id IS NOT NULL;
CREATE INDEX baton_tasks_cron ON tasks (seq) WHERE cron IS NOT NULL;
CREATE INDEX baton_tasks_type ON tasks (type_name) WHERE type_name IS NOT NULL;
CREATE INDEX baton_notifications_task ON baton_notifications (task_id, id);
CREATE INDEX baton_notifications_user ON baton_notifications (user_id, id) WHERE user_id IS NOT NULL;
CREATE INDEX baton_deliveries_due ON baton_deliveries (webhook, due, id);
COMMIT;
