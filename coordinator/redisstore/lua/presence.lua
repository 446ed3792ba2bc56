-- Wake-ups and liveness, both by the channel to which each instance subscribes.
--
-- An instance is judged by its subscription only once this server has seen it.
-- It then has a watch field in the fleet's hash: 0, or since when it is missing.

-- For this long after anyone has had to subscribe again, as after a failover,
-- the others may still be on their way.
local AMNESTY = 5e6

local function hex(id)
  return string.format('%08x%08x', unpack('>II', id))
end

-- idOf returns the ID in the name of a field of some kind, or nil.
local function idOf(field, kind)
  local high, low = string.match(field, '^' .. kind .. ':(%x%x%x%x%x%x%x%x)(%x%x%x%x%x%x%x%x)$')
  return high and pack('>II', tonumber(high, 16), tonumber(low, 16))
end

-- A Cluster client uses sharded channels and any other client plain ones. One
-- fleet may have both, so the other kind is tried where its own finds nobody.

-- notify sends an instance a message. A user who may not publish only loses speed.
local function notify(id, message)
  local channel = KEYS[1] .. ':' .. hex(id)
  if redis.pcall(sharded == 1 and 'SPUBLISH' or 'PUBLISH', channel, message) == 0 then
    redis.pcall(sharded == 1 and 'PUBLISH' or 'SPUBLISH', channel, message)
  end
end

-- subscribed returns true or false, or nil if this user may not ask.
local function subscribed(id)
  local channel = KEYS[1] .. ':' .. hex(id)
  local count = redis.pcall('PUBSUB', sharded == 1 and 'SHARDNUMSUB' or 'NUMSUB', channel)[2]
  if count == 0 then count = redis.pcall('PUBSUB', sharded == 1 and 'NUMSUB' or 'SHARDNUMSUB', channel)[2] or 0 end
  return count and count > 0
end

-- missing returns nil for an instance that passes for alive, and otherwise its watch field.
local function missing(id)
  if subscribed(id) ~= false then return nil end
  return tonumber(call('HGET', KEYS[1], 'watch:' .. hex(id)))
end

-- alive reports whether an instance still counts, in the view of another.
local function alive(id, judge)
  local since = missing(id)
  if not since then return true end
  if since == 0 then
    since = wall
    call('HSET', KEYS[1], 'watch:' .. hex(id), string.format('%.0f', wall))
    notify(id, '') -- it may be listening at a primary that has become a replica
  end
  return math.abs(wall - since) < reconnectGrace
    or not subscribed(judge)
    or math.abs(wall - (tonumber(call('HGET', KEYS[1], 'reconnected')) or 0)) < AMNESTY
end

-- unregister deletes what the fleet's hash says of an instance.
local function unregister(id)
  call('HDEL', KEYS[1], 'member:' .. hex(id), 'watch:' .. hex(id))
end

-- survives is alive for a sweep: it unregisters an instance that is not.
local function survives(id, judge)
  if alive(id, judge) then return true end
  unregister(id)
  return false
end
