//! Lines from a pipe, of a bounded length.

use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncReadExt, BufReader};

/// What a pipe holds, so that one read empties it.
const BUFFER_BYTES: usize = 64 * 1024;

pub struct Lines<R> {
    reader: BufReader<R>,
    line: Vec<u8>,
    most: usize,
    pub is_open: bool,
}

pub struct Line {
    pub text: String,
    /// It reached the limit, and its rest comes as the next line.
    pub is_cut: bool,
}

impl<R: AsyncRead + Unpin> Lines<R> {
    pub fn new(pipe: R, most: usize) -> Self {
        Self { reader: BufReader::with_capacity(BUFFER_BYTES, pipe), line: Vec::new(), most, is_open: true }
    }

    /// None once the pipe is closed. Dropping the future loses nothing.
    pub async fn next(&mut self) -> Option<Line> {
        let room = (self.most - self.line.len()) as u64;
        if (&mut self.reader).take(room).read_until(b'\n', &mut self.line).await.is_err() || self.line.is_empty() {
            self.is_open = false;
            return None;
        }
        Some(self.take_line())
    }

    /// The next line, if all of it has been read from the pipe already.
    pub fn next_in_buffer(&mut self) -> Option<Line> {
        let end = self.reader.buffer().iter().take(self.most - self.line.len()).position(|byte| *byte == b'\n')?;
        self.line.extend_from_slice(&self.reader.buffer()[..=end]);
        self.reader.consume(end + 1);
        Some(self.take_line())
    }

    fn take_line(&mut self) -> Line {
        let is_cut = self.line.len() == self.most && !self.line.ends_with(b"\n");
        let text = String::from_utf8(std::mem::take(&mut self.line));
        let mut text = text.unwrap_or_else(|error| String::from_utf8_lossy(error.as_bytes()).into_owned());
        text.truncate(text.trim_end().len());
        Line { text, is_cut }
    }
}
