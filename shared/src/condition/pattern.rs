//! The patterns of `match` and `like`. A search is run a byte at a time, so that it pays for the work that it really does.

use regex_automata::{
    Input,
    hybrid::dfa::{Cache, DFA},
    nfa::thompson::{self, WhichCaptures},
};
use regex_syntax::hir::{Dot, Hir, Look, Repetition, translate::Translator};

use super::ascii;
use crate::{
    Invalid,
    budget::{Budget, Exhausted},
    limits,
};

const PATTERN_BYTES: usize = 64 * 1024;
const COMPILED_BYTES: usize = 2 * limits::MIB;
/// What it costs to compile even the shortest.
const SETUP_UNITS: usize = 1_000;

pub(super) struct Pattern {
    automaton: DFA,
    cache: Cache,
}

impl Pattern {
    pub fn like(pattern: &str, budget: &Budget) -> Result<Self, Invalid> {
        check_length(pattern)?;
        let expression = regex_syntax::escape(pattern).replace('%', ".*").replace('_', ".");
        Self::compile(&format!("(?s)^{expression}$"), budget)
    }

    pub fn regex(pattern: &str, budget: &Budget) -> Result<Self, Invalid> {
        check_length(pattern)?;
        Self::compile(pattern, budget)
    }

    fn compile(pattern: &str, budget: &Budget) -> Result<Self, Invalid> {
        let refuse = |cause: &dyn std::fmt::Display| Invalid::new(format!("not a regular expression: {cause}"));
        budget.spend(SETUP_UNITS + 32 * pattern.len())?;
        let mut syntax =
            regex_syntax::ast::parse::Parser::new().parse(pattern).map_err(|error| refuse(error.kind()))?;
        ascii::narrow(&mut syntax, &mut false).map_err(|cause| refuse(&cause))?;
        let mut meaning = Translator::new().translate(pattern, &syntax).map_err(|error| refuse(error.kind()))?;
        // Without this, `\B` would match between the bytes of one character.
        if meaning.properties().look_set().contains_word() {
            let skipped = Repetition { min: 0, max: None, greedy: false, sub: Box::new(Hir::dot(Dot::AnyChar)) };
            meaning = Hir::concat(vec![Hir::look(Look::Start), Hir::repetition(skipped), meaning]);
        }
        let settings = thompson::Config::new().which_captures(WhichCaptures::None).nfa_size_limit(Some(COMPILED_BYTES));
        let states = thompson::Compiler::new().configure(settings).build_from_hir(&meaning);
        let states = states.map_err(|error| refuse(&error))?;
        budget.spend(states.memory_usage() / 2)?;
        let mut builder = DFA::builder();
        builder.configure(DFA::config().skip_cache_capacity_check(true));
        let automaton = builder.build_from_nfa(states).map_err(|error| refuse(&error))?;
        Ok(Self { cache: automaton.create_cache(), automaton })
    }

    /// The automaton fails only if it is set to give up, which this one is not.
    pub fn is_in(&mut self, text: &str, budget: &Budget) -> Result<bool, Exhausted> {
        let Self { automaton, cache } = self;
        // A move that is not in the cache is worked out from the pattern's states.
        let new_move = 16 + automaton.get_nfa().states().len() / 3;
        budget.spend(2)?;
        let mut state = automaton.start_state_forward(cache, &Input::new(text)).map_err(|_| Exhausted)?;
        for bytes in text.as_bytes().chunks(8) {
            budget.spend(1)?;
            for byte in bytes {
                if state.is_tagged() {
                    return Ok(state.is_match());
                }
                let known = automaton.next_state_untagged(cache, state, *byte);
                if known.is_unknown() {
                    budget.spend(new_move)?;
                    state = automaton.next_state(cache, state, *byte).map_err(|_| Exhausted)?;
                } else {
                    state = known;
                }
            }
        }
        Ok(state.is_match() || automaton.next_eoi_state(cache, state).map_err(|_| Exhausted)?.is_match())
    }
}

fn check_length(pattern: &str) -> Result<(), Invalid> {
    if pattern.len() > PATTERN_BYTES {
        return Err(Invalid::new(format!("the pattern is longer than the limit of {} KiB", PATTERN_BYTES / 1024)));
    }
    Ok(())
}
