//! JSON that is parsed one level at a time, as it is looked into, and never twice.

use std::{
    borrow::Cow,
    cell::{Cell, OnceCell},
    rc::Rc,
};

use serde_json::value::RawValue;

use super::{Json, Set, key_name, raw_members};
use crate::budget::{Budget, Exhausted};

const BYTES_PARSED_IN_A_UNIT: usize = 6;
/// What it costs to keep a part of a value. These bound the memory too.
const ITEM_UNITS: usize = 3;
const MEMBER_UNITS: usize = 8;
/// With no more items or members than this, looking at each is as quick as an index.
const FEW: usize = 8;

/// A part of a [`Json`]. Its clones share all that has been parsed.
#[derive(Debug, Clone)]
pub(crate) enum Value {
    /// A number, a boolean, null, or text with no escapes.
    Plain(Part),
    Escaped(Rc<(Part, OnceCell<Option<String>>)>),
    List(Rc<List>),
    Object(Rc<Object>),
}

#[derive(Debug, Clone)]
pub(crate) struct Part {
    whole: Rc<Json>,
    start: u32,
    end: u32,
}

#[derive(Debug)]
pub(crate) struct List {
    /// None for one that was gathered from other values.
    part: Option<Part>,
    items: OnceCell<Vec<Value>>,
    was_searched: Cell<bool>,
    set: OnceCell<Set>,
}

#[derive(Debug)]
pub(crate) struct Object {
    part: Part,
    members: OnceCell<Vec<(String, Value)>>,
    /// Positions in `members`, in the order of their names.
    order: OnceCell<Vec<usize>>,
}

fn once<T>(cell: &OnceCell<T>, make: impl FnOnce() -> Result<T, Exhausted>) -> Result<&T, Exhausted> {
    match cell.get() {
        Some(made) => Ok(made),
        None => make().map(|made| cell.get_or_init(|| made)),
    }
}

impl Part {
    fn text(&self) -> &str {
        &self.whole.text()[self.start as usize..self.end as usize]
    }

    fn value_of(&self, inner: &RawValue) -> Value {
        let start = inner.get().as_ptr() as usize - self.whole.text().as_ptr() as usize;
        Self { whole: self.whole.clone(), start: start as u32, end: (start + inner.get().len()) as u32 }.into()
    }
}

impl From<Part> for Value {
    fn from(part: Part) -> Self {
        match part.text().as_bytes().first() {
            Some(b'[') => Self::List(Rc::new(List::new(Some(part), OnceCell::new()))),
            Some(b'{') => Self::Object(Rc::new(Object { part, members: OnceCell::new(), order: OnceCell::new() })),
            Some(b'"') if part.text().contains('\\') => Self::Escaped(Rc::new((part, OnceCell::new()))),
            _ => Self::Plain(part),
        }
    }
}

impl From<Json> for Value {
    /// Every limit on the size of a value is far below 4 GiB.
    fn from(json: Json) -> Self {
        match u32::try_from(json.text().len()) {
            Ok(end) => Part { whole: Rc::new(json), start: 0, end }.into(),
            Err(_) => Self::null(),
        }
    }
}

impl Value {
    pub fn null() -> Self {
        Json::null().into()
    }

    pub fn gathered(items: Vec<Value>) -> Self {
        Self::List(Rc::new(List::new(None, items.into())))
    }

    fn part(&self) -> Option<&Part> {
        match self {
            Self::Plain(part) => Some(part),
            Self::Escaped(text) => Some(&text.0),
            Self::List(list) => list.part.as_ref(),
            Self::Object(object) => Some(&object.part),
        }
    }

    /// Its JSON. A gathered list has none, and gives nothing.
    pub fn written(&self) -> &str {
        self.part().map_or("", Part::text)
    }

    fn gathered_items(&self) -> Option<&[Value]> {
        let Self::List(list) = self else { return None };
        list.items.get().filter(|_| list.part.is_none()).map(Vec::as_slice)
    }

    /// How many bytes `write` would add.
    pub fn size(&self) -> usize {
        match self.gathered_items() {
            Some(items) => items.iter().map(Self::size).sum::<usize>() + items.len().max(1) + 1,
            None => self.written().len(),
        }
    }

    pub fn write(&self, output: &mut String) {
        let Some(items) = self.gathered_items() else { return output.push_str(self.written()) };
        output.push('[');
        for (index, item) in items.iter().enumerate() {
            output.push_str(if index > 0 { "," } else { "" });
            item.write(output);
        }
        output.push(']');
    }

    /// The JSON that it was made from, if it is all of that.
    pub fn whole(&self) -> Option<&Json> {
        self.part().filter(|part| part.text().len() == part.whole.text().len()).map(|part| &*part.whole)
    }

    pub fn is_null(&self) -> bool {
        self.written() == "null"
    }

    /// The digits, if it is a number.
    pub fn number(&self) -> Option<&str> {
        Some(self.written()).filter(|text| text.starts_with(|c: char| c == '-' || c.is_ascii_digit()))
    }

    /// None also for a string with half of a surrogate pair, which is no text.
    pub fn text(&self, budget: &Budget) -> Result<Option<&str>, Exhausted> {
        match self {
            Self::Plain(part) => Ok(part.text().strip_prefix('"').and_then(|rest| rest.strip_suffix('"'))),
            Self::Escaped(text) => {
                let written = text.0.text();
                let decode = || budget.spend(2 + written.len() / 4).map(|()| serde_json::from_str(written).ok());
                once(&text.1, decode).map(Option::as_deref)
            }
            _ => Ok(None),
        }
    }

    /// An object's member by name, or a list's item by index.
    pub fn child(&self, key: &str, budget: &Budget) -> Result<Option<&Value>, Exhausted> {
        budget.read(key.len())?;
        match self {
            Self::Object(object) => object.get(key, budget),
            Self::List(list) => key.parse().map_or(Ok(None), |index: usize| Ok(list.items(budget)?.get(index))),
            _ => Ok(None),
        }
    }
}

impl List {
    fn new(part: Option<Part>, items: OnceCell<Vec<Value>>) -> Self {
        Self { part, items, was_searched: Cell::new(false), set: OnceCell::new() }
    }

    pub fn items(&self, budget: &Budget) -> Result<&[Value], Exhausted> {
        let parse = || {
            let Some(part) = &self.part else { return Ok(Vec::new()) };
            budget.spend(part.text().len() / BYTES_PARSED_IN_A_UNIT)?;
            let items: Vec<&RawValue> = serde_json::from_str(part.text()).unwrap_or_default();
            let units = |item: &&RawValue| if item.get().starts_with(['[', '{']) { MEMBER_UNITS } else { ITEM_UNITS };
            budget.spend(items.iter().map(units).sum())?;
            Ok(items.into_iter().map(|item| part.value_of(item)).collect())
        };
        once(&self.items, parse).map(Vec::as_slice)
    }

    /// A list that is searched a second time gets an index.
    pub fn has(&self, sought: &Value, budget: &Budget) -> Result<bool, Exhausted> {
        let items = self.items(budget)?;
        if items.len() > FEW && self.was_searched.replace(true) {
            return once(&self.set, || Set::of(items, budget))?.has(items, sought, budget);
        }
        for item in items {
            if item.equals(sought, budget)? {
                return Ok(true);
            }
        }
        Ok(false)
    }
}

impl Object {
    /// As they are written.
    pub fn members(&self, budget: &Budget) -> Result<&[(String, Value)], Exhausted> {
        let parse = || {
            budget.spend(self.part.text().len() / BYTES_PARSED_IN_A_UNIT)?;
            let members = raw_members(self.part.text());
            budget.spend(members.len() * MEMBER_UNITS)?;
            let member = |(key, value): (&RawValue, _)| (Cow::into_owned(key_name(key)), self.part.value_of(value));
            Ok(members.into_iter().map(member).collect())
        };
        once(&self.members, parse).map(Vec::as_slice)
    }

    fn order(&self, budget: &Budget) -> Result<&[usize], Exhausted> {
        let members = self.members(budget)?;
        let sort = || {
            let name_bytes: usize = members.iter().map(|(name, _)| name.len()).sum();
            budget.read((name_bytes / 4 + members.len() * 8) * members.len().max(1).ilog2() as usize)?;
            let mut order = Vec::from_iter(0..members.len());
            order.sort_by_key(|index| &members[*index].0);
            Ok(order)
        };
        once(&self.order, sort).map(Vec::as_slice)
    }

    pub fn by_name(&self, budget: &Budget) -> Result<impl ExactSizeIterator<Item = &(String, Value)>, Exhausted> {
        let members = self.members(budget)?;
        Ok(self.order(budget)?.iter().map(|index| &members[*index]))
    }

    /// Of two members with one name, the later counts.
    pub fn get(&self, key: &str, budget: &Budget) -> Result<Option<&Value>, Exhausted> {
        let members = self.members(budget)?;
        if members.len() <= FEW {
            return Ok(members.iter().rfind(|(name, _)| name == key).map(|(_, value)| value));
        }
        budget.read((key.len() / 4 + 8) * members.len().ilog2() as usize)?;
        let order = self.order(budget)?;
        let up_to_key = &order[..order.partition_point(|index| members[*index].0.as_str() <= key)];
        Ok(up_to_key.last().map(|index| &members[*index]).filter(|(name, _)| name == key).map(|(_, value)| value))
    }
}
