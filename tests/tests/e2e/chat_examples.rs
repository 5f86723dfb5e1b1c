//! The examples' chats in a real browser, with the worker killed in the middle of an answer.

use std::{fs, os::unix::fs::symlink};

use baton_tests::prelude::*;

const ANSWER: &str = "Well, the refund is approved. Thank you for waiting, and do write again if there is more to do. ";

async fn chat(language: &str, target: &str, server: &[&str]) {
    let (world, browser, port) = (World::any().await, Browser::start().await, Port::reserve());
    let (page, library) = (format!("http://{}", port.address()), repository().join("sdk/typescript"));
    for file in fs::read_dir(repository().join("examples").join(language)).unwrap().flatten() {
        if file.file_name().to_string_lossy().starts_with("chat") {
            fs::copy(file.path(), world.path(file.file_name())).unwrap();
        }
    }
    fs::create_dir(world.path("node_modules")).unwrap();
    symlink(&library, world.path("node_modules/baton-tasks")).unwrap();
    for name in ["ai", "zod"] {
        symlink(library.join("node_modules").join(name), world.path("node_modules").join(name)).unwrap();
    }
    let token = "a-token-that-is-long-enough";
    let manager = world.manager().set("token", token).set("cors_origins", &page).start().await;
    let python = repository().join("sdk/python/src");
    let mut command = world.command("baton");
    command.args(["worker", target, "--processes", "1"]).env("PYTHONPATH", &python);
    command
        .env("BATON_REDIS_URL", &world.redis.url)
        .env("BATON_MANAGER_NAMESPACE", MANAGER)
        .env("BATON_PING_INTERVAL", "1s");
    let mut worker = Process::spawn("the worker", command);
    let (mut command, address) = (program(server[0]), port.address());
    let number = address.rsplit(':').next().unwrap();
    command.args(&server[1..]).current_dir(world.path("")).env("PYTHONPATH", &python);
    command.envs([("BATON_URL", &*manager.url), ("BATON_TOKEN", token), ("PORT", number), ("UVICORN_PORT", number)]);
    let server = Process::spawn("the server", command);
    server.logged("running on").await;

    browser.open(&page).await;
    browser.click("#ask button").await;
    browser.shows("Refund order 7?").await;
    browser.click("#approve").await;
    browser.shows("Well, the refund").await;
    worker.kill();
    let before = worker.log();
    worker.respawn();
    browser.call("/refresh", json!({})).await;
    browser.shows("FINISHED").await;
    assert_eq!(browser.evaluate("document.getElementById('answer').textContent").await, ANSWER);
    let calls = |given: u32| format!("{before}{}", worker.log()).matches(&format!("is given {given} messages")).count();
    assert_eq!((calls(1), calls(3)), (1, 2));
}

#[tokio::test]
async fn the_chat_on_fastapi_shows_its_answer_once() {
    chat("python", "chat:app", &["python3", "-m", "uvicorn", "chat:web"]).await;
}

#[tokio::test]
async fn the_chat_on_the_ai_sdk_shows_its_answer_once() {
    chat("node", "chat.mjs", &["node", "chat-server.mjs"]).await;
}
