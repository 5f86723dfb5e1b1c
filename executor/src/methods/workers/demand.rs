//! How many tasks a pool can use: one for each call that its processes take at once, and a few more while calls are quick.

use std::{
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};

use tokio::sync::Notify;

use crate::lock;

/// As many tasks are read ahead as there were quick calls in the last one or two of these.
const WINDOW: Duration = Duration::from_millis(25);
/// A stage that waits behind a call this long is in danger of being handed back.
const SLOW: Duration = Duration::from_millis(400);
/// How long nothing is read ahead, after that has proved to be a mistake.
const CAUTION: Duration = Duration::from_secs(3);

pub struct Demand {
    books: Mutex<Books>,
    eased: Arc<Notify>,
}

struct Books {
    capacity: usize,
    claims: usize,
    /// Quick calls in the window that began at `window`, and in the one before.
    quick: [usize; 2],
    window: Instant,
    slow_at: Option<Instant>,
    crowded_at: Option<Instant>,
}

/// A task that is using a process of the pool, or is about to.
pub struct Claim(Arc<Demand>);

impl Demand {
    pub fn new(eased: Arc<Notify>) -> Self {
        let window = Instant::now();
        let books = Books { capacity: 0, claims: 0, quick: [0; 2], window, slow_at: None, crowded_at: None };
        Self { books: Mutex::new(books), eased }
    }

    /// How many more tasks to take, with `spare` of them on the chance that they are not for this pool.
    pub fn room(&self, spare: usize) -> usize {
        let mut books = lock(&self.books);
        books.roll();
        let lately = |at: Option<Instant>| at.is_some_and(|at| at.elapsed() < CAUTION);
        let ahead = match (lately(books.crowded_at), lately(books.slow_at)) {
            (true, _) => 0,
            (false, true) => spare,
            (false, false) => spare + books.quick[0] + books.quick[1],
        };
        (books.capacity + ahead).saturating_sub(books.claims)
    }

    pub fn claim(self: &Arc<Self>) -> Claim {
        lock(&self.books).claims += 1;
        Claim(self.clone())
    }

    /// How many calls its processes take at once, as they are now.
    pub fn set_capacity(&self, capacity: usize) {
        lock(&self.books).capacity = capacity;
        self.eased.notify_waiters();
    }

    pub fn call_took(&self, time: Duration) {
        let mut books = lock(&self.books);
        books.roll();
        if time < WINDOW {
            books.quick[0] += 1;
        } else if time > SLOW {
            books.slow_at = Some(Instant::now());
        }
    }
}

impl Books {
    fn roll(&mut self) {
        let age = self.window.elapsed();
        if age >= WINDOW {
            self.quick = [0, if age < 2 * WINDOW { self.quick[0] } else { 0 }];
            self.window += age;
        }
    }
}

impl Claim {
    /// The task is being handed back, since no process came free for it.
    pub fn crowded_out(&self) {
        lock(&self.0.books).crowded_at = Some(Instant::now());
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        lock(&self.0.books).claims -= 1;
        self.0.eased.notify_waiters();
    }
}
