//! The notation in which the families spell their commands.
//!
//! | Notation | Stands for |
//! |---|---|
//! | `WORD` | itself |
//! | `<name>` | a random argument of that kind, from `argument.rs` |
//! | `(a \| b)` | one of the alternatives |
//! | `[a \| b]` | one of them, or half of the time nothing |
//! | `{a}` | one to four times |
//! | `{a}...` | hundreds of times, enough to outgrow a compact encoding |
//! | `a ; b` | two commands |

use std::iter::Peekable;

use super::Command;
use super::argument::Arguments;

const PUNCTUATION: [char; 8] = ['(', ')', '[', ']', '{', '}', '|', ';'];

pub struct Pattern {
    commands: Vec<Vec<Term>>,
}

enum Term {
    Word(&'static str),
    Argument(&'static str),
    Group { alternatives: Vec<Vec<Term>>, least: i64, most: i64 },
}

impl Pattern {
    pub fn parse(text: &'static str) -> Pattern {
        let parse_command = |text| {
            let mut tokens = tokens(text).peekable();
            let terms = sequence(&mut tokens);
            assert_eq!(tokens.next(), None, "unbalanced pattern: {text}");
            terms
        };
        Pattern { commands: text.split(';').map(parse_command).collect() }
    }

    pub fn expand(&self, arguments: &mut Arguments) -> Vec<Command> {
        let expand_command = |terms: &Vec<Term>| {
            let mut words = Vec::new();
            expand(terms, arguments, &mut words);
            Command(words)
        };
        self.commands.iter().map(expand_command).collect()
    }

    pub fn command_names(&self) -> Vec<String> {
        self.commands.iter().flat_map(|terms| first_words(terms)).collect()
    }
}

fn tokens(text: &'static str) -> impl Iterator<Item = &'static str> {
    let pieces = text.split_whitespace().flat_map(|word| word.split_inclusive(PUNCTUATION));
    let split_end = |piece: &'static str| piece.split_at(piece.trim_end_matches(PUNCTUATION).len());
    pieces.flat_map(move |piece| <[&str; 2]>::from(split_end(piece))).filter(|token| !token.is_empty())
}

fn sequence(tokens: &mut Peekable<impl Iterator<Item = &'static str>>) -> Vec<Term> {
    let mut terms = Vec::new();
    while let Some(token) = tokens.next_if(|token| ![")", "]", "}", "|"].contains(token)) {
        terms.push(match token {
            "(" | "[" | "{" => group(tokens),
            word => word.strip_prefix('<').map_or(Term::Word(word), |name| Term::Argument(name.trim_end_matches('>'))),
        });
    }
    terms
}

fn group(tokens: &mut Peekable<impl Iterator<Item = &'static str>>) -> Term {
    let mut alternatives = vec![sequence(tokens)];
    while tokens.next_if_eq(&"|").is_some() {
        alternatives.push(sequence(tokens));
    }
    let (least, most) = match tokens.next().expect("a group is closed") {
        ")" => (1, 1),
        "]" => (0, 1),
        _ if tokens.next_if_eq(&"...").is_some() => (100, 900),
        _ => (1, 4),
    };
    Term::Group { alternatives, least, most }
}

fn expand(terms: &[Term], arguments: &mut Arguments, words: &mut Vec<Vec<u8>>) {
    for term in terms {
        match term {
            Term::Word(word) => words.push(Vec::from(*word)),
            Term::Argument(kind) => words.push(arguments.generate(kind)),
            Term::Group { alternatives, least, most } => {
                for _ in 0..arguments.random().within(*least..=*most) {
                    let choice = arguments.random().below(alternatives.len());
                    expand(&alternatives[choice], arguments, words);
                }
            }
        }
    }
}

fn first_words(terms: &[Term]) -> Vec<String> {
    match &terms[0] {
        Term::Word(word) => vec![(*word).to_owned()],
        Term::Argument(kind) => panic!("a command cannot begin with <{kind}>"),
        Term::Group { alternatives, .. } => alternatives.iter().flat_map(|terms| first_words(terms)).collect(),
    }
}
