-- The twin of ledger.Remove.
--
-- ARGV: 2 the instance's ID.

local id, fleet = ARGV[2], loadFleet()
if fleet.data == '' then return 0 end
local busy = false
dismiss(fleet, function(r)
  if r.id == id then busy = r.held[1] + r.held[2] + r.held[3] + r.queued + r.demand > 0 end
  return r.id ~= id
end)
saveFleet(fleet)
call('HDEL', KEYS[1], 'member:' .. hex(id))
-- Missing since long ago, in case a round that timed out is still on its way.
call('HSET', KEYS[1], 'watch:' .. hex(id), 1)
for _, r in ipairs(fleet.rows) do
  if busy and r.queued > 0 then notify(r.id, NO_KEY) end
end
return 1
