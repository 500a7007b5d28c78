//! Any bytes parse the same whole as in pieces, and every argument lies within its request.
#![no_main]

use libfuzzer_sys::fuzz_target;
use redistinto_coordinator::resp_parser::{Bounds, Malformed, Parser, Request};

const BOUNDS: Bounds = Bounds {
    argument: 300,
    request: 2000,
};

fn parse(input: &[u8], step: usize) -> (Vec<Vec<Vec<u8>>>, Option<Malformed>) {
    let (mut parser, mut requests, mut start, mut end) = (Parser::default(), Vec::new(), 0, 0);
    loop {
        let rest = &input[start..end];
        match parser.parse(rest, BOUNDS) {
            Err(malformed) => return (requests, Some(malformed)),
            Ok(None) if end == input.len() => return (requests, None),
            Ok(None) => end = input.len().min(end + step),
            Ok(Some((Request::Inline(words), length))) => {
                requests.push(words);
                start += length;
            }
            Ok(Some((Request::Array(arguments), length))) => {
                let words = arguments
                    .iter()
                    .map(|at| rest[..length][at.start as usize..at.end as usize].to_vec());
                requests.push(words.collect());
                start += length;
            }
        }
    }
}

fuzz_target!(|data: &[u8]| {
    if let [step, input @ ..] = data {
        assert_eq!(
            parse(input, usize::from(*step) + 1),
            parse(input, input.len())
        );
    }
});
