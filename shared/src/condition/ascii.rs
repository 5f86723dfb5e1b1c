//! In a condition's pattern, `\w`, `\d`, `\s`, `\b` and `(?i)` cover only ASCII, while `.` and `[^a]` match whole characters.
//! The parser has no flag for that, so its tree is rewritten.

use regex_syntax::ast::{
    Ast, ClassAscii, ClassAsciiKind, ClassBracketed, ClassPerlKind, ClassSet, ClassSetItem, ClassSetRange,
    ClassSetUnion, Flag, Flags, FlagsItem, FlagsItemKind, Group, GroupKind, Literal, LiteralKind,
};

const NO_UNICODE: &str = "Unicode character classes are not supported";

/// The parser limits how deep the tree is.
pub(super) fn narrow(tree: &mut Ast, ignores_case: &mut bool) -> Result<(), &'static str> {
    let span = *tree.span();
    let class = |item| Ast::class_bracketed(ClassBracketed { span, negated: false, kind: ClassSet::Item(item) });
    match tree {
        Ast::Empty(_) | Ast::Dot(_) => {}
        Ast::Flags(set) => take_flags(&mut set.flags, ignores_case),
        Ast::Literal(literal) if *ignores_case && literal.c.is_ascii_alphabetic() => {
            *tree = class(ClassSetItem::Literal((**literal).clone()));
            narrow(tree, ignores_case)?;
        }
        Ast::Literal(_) => {}
        Ast::Assertion(_) => {
            let items =
                [FlagsItemKind::Negation, FlagsItemKind::Flag(Flag::Unicode)].map(|kind| FlagsItem { span, kind });
            let kind = GroupKind::NonCapturing(Flags { span, items: items.into() });
            *tree = Ast::group(Group { span, kind, ast: Box::new(tree.clone()) });
        }
        Ast::ClassUnicode(_) => return Err(NO_UNICODE),
        Ast::ClassPerl(perl) => {
            *tree = class(ClassSetItem::Perl((**perl).clone()));
            narrow(tree, ignores_case)?;
        }
        Ast::ClassBracketed(class) => match &mut class.kind {
            ClassSet::Item(item) => narrow_item(item, *ignores_case)?,
            ClassSet::BinaryOp(_) => return Err("`&&`, `--` and `~~` are not supported in a character class"),
        },
        Ast::Repetition(repetition) => narrow(&mut repetition.ast, ignores_case)?,
        Ast::Group(group) => {
            let mut inside = *ignores_case;
            if let GroupKind::NonCapturing(flags) = &mut group.kind {
                take_flags(flags, &mut inside);
            }
            narrow(&mut group.ast, &mut inside)?;
        }
        Ast::Alternation(choice) => choice.asts.iter_mut().try_for_each(|part| narrow(part, ignores_case))?,
        Ast::Concat(sequence) => sequence.asts.iter_mut().try_for_each(|part| narrow(part, ignores_case))?,
    }
    Ok(())
}

/// `i` is applied here, and `u` means nothing.
fn take_flags(flags: &mut Flags, ignores_case: &mut bool) {
    *ignores_case = flags.flag_state(Flag::CaseInsensitive).unwrap_or(*ignores_case);
    flags.items.retain(|item| !matches!(item.kind, FlagsItemKind::Flag(Flag::CaseInsensitive | Flag::Unicode)));
}

fn narrow_item(item: &mut ClassSetItem, ignores_case: bool) -> Result<(), &'static str> {
    let span = *item.span();
    let (first, last) = match item {
        ClassSetItem::Empty(_) => return Ok(()),
        ClassSetItem::Literal(literal) => (literal.c, literal.c),
        ClassSetItem::Range(range) => (range.start.c, range.end.c),
        ClassSetItem::Ascii(class) => match (&class.kind, class.negated) {
            (ClassAsciiKind::Lower, false) | (ClassAsciiKind::Upper, true) => ('a', 'z'),
            (ClassAsciiKind::Upper, false) | (ClassAsciiKind::Lower, true) => ('A', 'Z'),
            _ => return Ok(()),
        },
        ClassSetItem::Perl(perl) => {
            let kind = match perl.kind {
                ClassPerlKind::Digit => ClassAsciiKind::Digit,
                ClassPerlKind::Space => ClassAsciiKind::Space,
                ClassPerlKind::Word => ClassAsciiKind::Word,
            };
            *item = ClassSetItem::Ascii(ClassAscii { span, kind, negated: perl.negated });
            return Ok(());
        }
        ClassSetItem::Unicode(_) => return Err(NO_UNICODE),
        ClassSetItem::Bracketed(_) => return Err("nested character classes are not supported"),
        ClassSetItem::Union(union) => {
            return union.items.iter_mut().try_for_each(|item| narrow_item(item, ignores_case));
        }
    };
    if ignores_case {
        let other_case = |c: char| Literal { span, kind: LiteralKind::Verbatim, c: char::from(c as u8 ^ 0x20) };
        let letters = [('a', 'z'), ('A', 'Z')].map(|(a, z)| (first.max(a), last.min(z)));
        let added = letters.into_iter().filter(|(start, end)| start <= end).map(|(start, end)| {
            ClassSetItem::Range(ClassSetRange { span, start: other_case(start), end: other_case(end) })
        });
        *item = ClassSetItem::Union(ClassSetUnion { span, items: added.chain([item.clone()]).collect() });
    }
    Ok(())
}
