//! The stream of changes, which comes as server-sent events.

use baton_shared::{
    TaskId,
    api::{Change, StreamEntry},
    limits,
};
use reqwest::{Method, Response, header::CONTENT_TYPE};
use serde::Deserialize;

use crate::{Client, Result, transport::Call};

/// Far more than any change or entry takes.
const EVENT_BYTES: usize = 2 * limits::ENTRY_BYTES;

/// Which changes to hear of. The default is all of them.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct EventFilter {
    pub task_id: Option<TaskId>,
    pub app_name: Option<String>,
}

#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub enum Event {
    Status(Change),
    /// The reader was too slow, and this many changes were dropped.
    Missed(u64),
}

/// An open subscription.
#[derive(Debug)]
pub struct Events {
    client: Client,
    response: Response,
    decoder: Decoder,
}

impl Client {
    /// Subscribes to changes of status from now on.
    pub async fn events(&self, filter: &EventFilter) -> Result<Events> {
        let call = self.call(Method::GET, &["v1", "events"]);
        let call = call.query("task_id", filter.task_id.as_ref()).query("app_name", filter.app_name.as_ref());
        self.subscribe(call).await
    }

    pub(crate) async fn subscribe(&self, call: Call<'_>) -> Result<Events> {
        let response = call.open().await?;
        if !response.headers().get(CONTENT_TYPE).is_some_and(|kind| kind.as_bytes().starts_with(b"text/event-stream")) {
            return Err(self.unexpected(response.status().as_u16(), "not a stream of events"));
        }
        Ok(Events { client: self.clone(), response, decoder: Decoder::default() })
    }
}

impl Events {
    /// The next event, or `None` once the manager has closed the stream. Dropping the future loses no event.
    pub async fn next(&mut self) -> Result<Option<Event>> {
        self.read(Decoder::next).await
    }

    pub(crate) async fn next_entry(&mut self) -> Result<Option<StreamEntry>> {
        self.read(|decoder| {
            decoder.next_text()?.map(|(_, data)| serde_json::from_str(&data).map_err(unreadable)).transpose()
        })
        .await
    }

    async fn read<T>(&mut self, decode: impl Fn(&mut Decoder) -> Decoded<T>) -> Result<Option<T>> {
        loop {
            let status = self.response.status().as_u16();
            if let Some(event) = decode(&mut self.decoder).map_err(|cause| self.client.unexpected(status, cause))? {
                return Ok(Some(event));
            }
            match self.response.chunk().await.map_err(|error| self.client.unreachable(error))? {
                Some(bytes) => self.decoder.push(&bytes),
                None => return Ok(None),
            }
        }
    }
}

/// `None` when it needs more input.
type Decoded<T> = std::result::Result<Option<T>, String>;

fn unreadable(error: serde_json::Error) -> String {
    format!("an event cannot be read: {error}")
}

#[derive(Debug, Default)]
struct Decoder {
    input: Vec<u8>,
    /// How much of `input` has been read.
    read: usize,
    name: String,
    data: String,
}

impl Decoder {
    fn push(&mut self, bytes: &[u8]) {
        self.input.drain(..std::mem::take(&mut self.read));
        self.input.extend_from_slice(bytes);
    }

    /// Unknown kinds of event are skipped.
    fn next(&mut self) -> Decoded<Event> {
        #[derive(Deserialize)]
        struct Missed {
            missed: u64,
        }
        while let Some((name, data)) = self.next_text()? {
            let event = match name.as_str() {
                "status" => serde_json::from_str(&data).map(Event::Status),
                "missed" => serde_json::from_str(&data).map(|Missed { missed }| Event::Missed(missed)),
                _ => continue,
            };
            return event.map(Some).map_err(unreadable);
        }
        Ok(None)
    }

    /// The name and data of the next event. Comments are skipped.
    fn next_text(&mut self) -> Decoded<(String, String)> {
        while let Some(length) = self.input[self.read..].iter().position(|byte| *byte == b'\n') {
            let line = String::from_utf8_lossy(&self.input[self.read..][..length]);
            self.read += length + 1;
            let line = line.trim_end_matches('\r');
            if let Some(name) = line.strip_prefix("event:") {
                name.trim().clone_into(&mut self.name);
            } else if let Some(data) = line.strip_prefix("data:") {
                self.data.extend([data, "\n"]);
            } else if line.is_empty() {
                let (name, data) = (std::mem::take(&mut self.name), std::mem::take(&mut self.data));
                if !data.is_empty() {
                    return Ok(Some((name, data)));
                }
            }
        }
        if self.data.len() + self.input.len() - self.read > EVENT_BYTES {
            return Err("an event is larger than 2 MiB".to_owned());
        }
        Ok(None)
    }
}

#[cfg(test)]
mod tests {
    use std::{
        io::{BufRead, BufReader, Write},
        net::TcpListener,
    };

    use super::*;

    #[test]
    fn events_are_the_same_however_the_bytes_are_split() {
        let change = r#"{"task_id":"é","status":"QUEUED","done":false,"at":5,"stage":0,"attempt":1}"#;
        let text = format!(
            ": keep-alive\n\nevent: status\ndata: {change}\n\nevent: newer\ndata: ?\n\n\
             event:missed\r\ndata:{{\"missed\":\r\ndata: 7}}\r\n\r\nevent: missed\ndata: {{"
        );
        let expected = [Event::Status(serde_json::from_str(change).unwrap()), Event::Missed(7)];
        for size in 1..=text.len() {
            let (mut decoder, mut events) = (Decoder::default(), Vec::new());
            for chunk in text.as_bytes().chunks(size) {
                decoder.push(chunk);
                events.extend(std::iter::from_fn(|| decoder.next().unwrap()));
            }
            assert_eq!(events, expected, "in chunks of {size}");
        }
    }

    #[tokio::test]
    async fn a_subscription_sends_its_filter_and_ends_with_the_connection() {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let client = Client::new(&format!("http://{}", listener.local_addr().unwrap())).unwrap();
        let server = std::thread::spawn(move || {
            let (mut socket, _) = listener.accept().unwrap();
            let lines = BufReader::new(&socket).lines().map(|line| line.unwrap());
            let request: Vec<_> = lines.take_while(|line| !line.is_empty()).collect();
            let head = "HTTP/1.1 200 OK\r\ncontent-type: text/event-stream\r\nconnection: close\r\n\r\n";
            write!(socket, "{head}event: missed\ndata: {{\"missed\": 2}}\n\n").unwrap();
            request
        });
        let filter = EventFilter { task_id: Some("a&b".parse().unwrap()), app_name: None };
        let mut events = client.events(&filter).await.unwrap();
        assert_eq!(events.next().await.unwrap(), Some(Event::Missed(2)));
        assert_eq!(events.next().await.unwrap(), None);
        assert_eq!(server.join().unwrap()[0], "GET /v1/events?task_id=a%26b HTTP/1.1");
    }

    #[test]
    fn an_endless_event_is_an_error() {
        let mut decoder = Decoder::default();
        decoder.push(&vec![b'x'; EVENT_BYTES + 1]);
        assert!(decoder.next().unwrap_err().contains("larger"));
    }
}
