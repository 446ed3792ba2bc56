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

-- notify sends an instance a message. A user who may not publish only loses speed.
local function notify(id, message)
  redis.pcall(sharded == 1 and 'SPUBLISH' or 'PUBLISH', KEYS[1] .. ':' .. hex(id), message)
end

local function subscribed(id)
  local reply = redis.pcall('PUBSUB', sharded == 1 and 'SHARDNUMSUB' or 'NUMSUB', KEYS[1] .. ':' .. hex(id))
  return not reply.err and reply[2] > 0
end

-- missing returns nil for an instance that passes for alive, and otherwise its watch field.
local function missing(id)
  if subscribed(id) then return nil end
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
