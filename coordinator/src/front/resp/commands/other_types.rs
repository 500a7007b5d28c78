//! Redis's commands for what is not a string, so that their error can say why they are missing.

use super::request::{excerpt, is};
use crate::front::resp::replies::Refusal;

#[rustfmt::skip]
const FAMILIES: [(&str, &str); 8] = [
    ("hashes", "hdel hexists hexpire hget hgetall hincrby hincrbyfloat hkeys hlen hmget hmset hpersist \
        hpexpire hrandfield hscan hset hsetnx hstrlen httl hvals"),
    ("lists", "blmove blmpop blpop brpop brpoplpush lindex linsert llen lmove lmpop lpop lpos lpush \
        lpushx lrange lrem lset ltrim rpop rpoplpush rpush rpushx sort sort_ro"),
    ("sets", "sadd scard sdiff sdiffstore sinter sintercard sinterstore sismember smembers smismember \
        smove spop srandmember srem sscan sunion sunionstore"),
    ("sorted sets", "bzmpop bzpopmax bzpopmin zadd zcard zcount zdiff zdiffstore zincrby zinter \
        zintercard zinterstore zlexcount zmpop zmscore zpopmax zpopmin zrandmember zrange zrangebylex \
        zrangebyscore zrangestore zrank zrem zremrangebylex zremrangebyrank zremrangebyscore zrevrange \
        zrevrangebylex zrevrangebyscore zrevrank zscan zscore zunion zunionstore"),
    ("streams", "xack xadd xautoclaim xclaim xdel xgroup xinfo xlen xpending xrange xread xreadgroup \
        xrevrange xsetid xtrim"),
    ("publish/subscribe", "psubscribe publish pubsub punsubscribe spublish ssubscribe subscribe \
        sunsubscribe unsubscribe"),
    ("places", "geoadd geodist geohash geopos georadius georadiusbymember geosearch geosearchstore"),
    ("HyperLogLogs", "pfadd pfcount pfmerge"),
];

/// The error for a command of this name, if it is one of them.
pub fn lacks_type(name: &[u8]) -> Option<Refusal> {
    let (family, _) = FAMILIES
        .iter()
        .find(|(_, names)| names.split(' ').any(|it| is(name, it)))?;
    let name = excerpt(name);
    Some(
        format!("ERR unknown command '{name}': this store keeps strings, and has no {family}")
            .into(),
    )
}
