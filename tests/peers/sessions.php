<?php
// Adds 20 to a count in a locked session, and prints the last. Usage: sessions.php HOST PORT
ini_set('session.save_handler', 'redis');
ini_set('session.save_path', "tcp://$argv[1]:$argv[2]?database=4");
ini_set('session.use_cookies', '0');
ini_set('session.cache_limiter', '');
ini_set('redis.session.locking_enabled', '1');
ini_set('redis.session.lock_retries', '-1');
ini_set('redis.session.lock_wait_time', '2000');
ini_set('redis.session.lock_expire', '30');
for ($round = 0; $round < 20; $round++) {
    session_id(str_repeat('visitor', 6));
    session_start();
    $count = $_SESSION['count'] = ($_SESSION['count'] ?? 0) + 1;
    usleep(500);
    session_write_close();
}
echo $count;
