-- A member's heartbeat in one partition. It also drops names of expired records from the log.
-- KEYS: meta, log.
-- ARGV: the epoch, the time to live of a record and of meta in ms, then fields and their values.
local meta, log = KEYS[1], KEYS[2]
if redis.call('HGET', meta, 'epoch') ~= ARGV[1] then
  return redis.error_reply('EPOCH Redis has lost data')
end
-- The first write decides whether a script runs on a full server, and this one must then fail.
redis.call('HSET', meta, unpack(ARGV, 4))
redis.call('PEXPIRE', meta, ARGV[3])
local oldest = string.format('%d', (redis.call('TIME')[1] * 1000 - ARGV[2]) * 1000)
local expired = redis.call('ZCOUNT', log, '-inf', oldest)
if expired > 0 then
  redis.call('ZREMRANGEBYRANK', log, 0, math.min(expired, 2000) - 1)
end
return expired
