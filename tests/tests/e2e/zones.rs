//! Time zones whose rules have changed since the build.

use baton_tests::prelude::*;

/// A zone that is always `hours` ahead of UTC, in the first version of the format of RFC 8536.
fn fixed_zone(hours: i32) -> Vec<u8> {
    let counts = [0u32, 0, 0, 0, 1, 4].map(u32::to_be_bytes).concat();
    [b"TZif".as_slice(), &[0; 16], &counts, &(hours * 3_600).to_be_bytes(), &[0, 0], b"NEW\0"].concat()
}

#[tokio::test]
async fn the_systems_zone_data_is_used_where_it_is_newer_and_doctor_says_which() {
    let world = World::any().await;
    let directory = world.path("zones");
    std::fs::create_dir_all(directory.join("Europe")).unwrap();
    for name in ["Europe/Paris", "Europe/Atlantis", "localtime"] {
        std::fs::write(directory.join(name), fixed_zone(5)).unwrap();
    }
    for (version, is_newer) in [("2999a", true), ("2020a", false), ("unknown", false)] {
        std::fs::write(directory.join("tzdata.zi"), format!("# version {version}\n")).unwrap();
        let setup = || world.manager().env("TZDIR", directory.to_str().unwrap());
        let mut manager = setup().start().await;
        let due = async |zone: &str, mut fields: Value| {
            fields["timezone"] = json!(zone);
            let reply = manager.post("/v1/tasks", task([echo(1)]).with(fields)).await;
            reply.json["next_run"].as_str().map(|time| time[11..16].to_owned())
        };
        let (noon, expected) = (json!({"next_run": "2090-01-01 12:00"}), if is_newer { "07:00" } else { "11:00" });
        assert_eq!(due("europe/paris", noon.clone()).await.as_deref(), Some(expected));
        assert_eq!(due("Europe/Paris", json!({"cron": "0 12 1 1 *"})).await.as_deref(), Some(expected));
        assert_eq!(due("Europe/Atlantis", noon.clone()).await.is_some(), is_newer);
        assert_eq!(due("Asia/Tokyo", noon.clone()).await.as_deref(), Some("03:00"), "the system lacks this one");
        assert_eq!(due("localtime", noon).await, None);

        let mut doctor = world.command("baton");
        let report = doctor.arg("doctor").args(setup().command().get_args()).env("TZDIR", &directory).output().unwrap();
        assert_contains(
            &String::from_utf8_lossy(&report.stdout),
            if is_newer { "2999a, from /" } else { ", built in" },
        );
        manager.process.stop().await;
    }
}
