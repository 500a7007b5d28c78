//! A client that renames values, and then looks for them, whatever the reply was.

use std::{rc::Rc, time::Duration};

use super::redis::{Command, Connection, Reply};
use crate::{
    executor::{now, rng, sleep, some_time},
    history::{Outcome, Renaming, Span, Text},
    setup::{RENAMED, pick},
    world::World,
};

const CLIENT: usize = 9;
const LONGEST_PAUSE: Duration = Duration::from_millis(100);

/// Each with how many of the two values, in `east` and `west`, must outlast it.
const REQUESTS: [(&str, usize); 4] = [
    ("RENAME east west", 1),
    ("RENAME east west; SET east 12345678901234567890", 1),
    ("RENAME east north; RENAME west east", 2),
    ("RENAME east north; RENAME west east; RENAME north west", 2),
];

pub async fn run(world: Rc<World>) {
    let (mut connection, mut rng) = (Connection::new(CLIENT, &world), rng());
    let read = [Command::plain(&format!("MGET {}", RENAMED.join(" ")))];
    let mut last_cut = None;
    while !world.is_closing.get() {
        sleep(some_time(LONGEST_PAUSE)).await;
        connection.connect().await;
        let (began, values) = (
            now(),
            [(); 2].map(|()| {
                let zeros = "0".repeat(pick(&mut rng, [0, 8]));
                Text::from(format!("{}{zeros}", world.around.next_number()))
            }),
        );
        let cut = last_cut;
        let write = Command::plain(&format!("MSET east {} west {}", values[0], values[1]));
        let is_written = connection.run(&[write]).await == [Reply::One(Outcome::Ok)];
        let (request, kept) = pick(&mut rng, REQUESTS);
        if is_written {
            let commands = Vec::from_iter(request.split("; ").map(Command::plain));
            connection.transact(&commands).await;
        }
        if connection.is_cut() {
            last_cut = Some(now());
        }
        while is_written && !world.is_closing.get() {
            connection.connect().await;
            if let Some(found) = found(&connection.run(&read).await[0]) {
                world.around.history.borrow_mut().renamings.push(Renaming {
                    span: Span::new(began, now()),
                    request,
                    kept: values[..kept].into(),
                    found,
                    cut,
                });
                break;
            }
            sleep(LONGEST_PAUSE).await;
        }
    }
}

/// The values in a reply, if every key could be read.
fn found(reply: &Reply) -> Option<Vec<Text>> {
    let Reply::Array(replies) = reply else {
        return None;
    };
    let mut values = Vec::new();
    for reply in replies {
        match reply {
            Reply::One(Outcome::Value(value)) => values.push(value.clone()),
            Reply::One(Outcome::Nil) => {}
            _ => return None,
        }
    }
    Some(values)
}
