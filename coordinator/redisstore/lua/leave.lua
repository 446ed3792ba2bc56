-- The twin of ledger.Remove.
--
-- ARGV: 2 the instance's ID.

local id, fleet = ARGV[2], loadFleet()
if fleet.data == '' then return 0 end
crowd.open(fleet)

local member, at = crowd.find(NO_KEY, id), search(fleet, id)
local gone = member or at and row(fleet, at)
local wasBusy = gone and gone.held[1] + gone.held[2] + gone.held[3] + gone.queued + gone.demand > 0
if member then crowd.drop(fleet, member) end
dismiss(fleet, function(r) return r.id ~= id end)
if wasBusy then
  for _, r in ipairs(fleet.rows) do
    if r.queued > 0 and not crowd.owns(r) then notify(r.id, NO_KEY) end
  end
  crowd.wakeLines()
end
crowd.save(fleet)
saveFleet(fleet)

call('HDEL', KEYS[1], 'member:' .. hex(id))
-- Missing since long ago, in case a round that timed out is still on its way.
call('HSET', KEYS[1], 'watch:' .. hex(id), 1)
return 1
