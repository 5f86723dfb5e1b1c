//! A bound on the work of conditions and templates, which run in the manager's loop.

use std::cell::Cell;

use crate::{Failure, Invalid, limits};

/// Work is counted, not timed, so that a task has the same outcome on every machine. A unit is about as much work as
/// comparing two small values.
#[derive(Debug)]
pub struct Budget {
    most: usize,
    spent: Cell<usize>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Exhausted;

impl Budget {
    const BYTES_IN_A_UNIT: usize = 16;

    pub fn of(units: usize) -> Self {
        Self { most: units, spent: Cell::new(0) }
    }

    pub fn spent(&self) -> usize {
        self.spent.get().min(self.most)
    }

    pub fn is_exhausted(&self) -> bool {
        self.spent.get() > self.most
    }

    pub(crate) fn spend(&self, units: usize) -> Result<(), Exhausted> {
        self.spent.set(self.spent.get().saturating_add(units));
        if self.is_exhausted() { Err(Exhausted) } else { Ok(()) }
    }

    /// Pays for one pass over so many bytes.
    pub(crate) fn read(&self, bytes: usize) -> Result<(), Exhausted> {
        self.spend(1 + bytes / Self::BYTES_IN_A_UNIT)
    }
}

impl Default for Budget {
    fn default() -> Self {
        Self::of(limits::EVALUATION_UNITS)
    }
}

impl From<Exhausted> for Invalid {
    fn from(_: Exhausted) -> Self {
        let most = limits::EVALUATION_UNITS;
        Self::new(format!(
            "conditions and templates take more than the limit of {most} units of work; move this work into a handler"
        ))
    }
}

impl From<Exhausted> for Failure {
    fn from(exhausted: Exhausted) -> Self {
        Self::new(Self::TEMPLATE, Invalid::from(exhausted)).permanent()
    }
}
