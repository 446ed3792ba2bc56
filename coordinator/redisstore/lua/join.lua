-- Records a member, and whether it is to be judged by its subscription.
--
-- ARGV: 2 its ID, 3 what it says of itself, 4 '1' if it has had to subscribe again.

local id = ARGV[2]
saveFleet(loadFleet())
call('HSET', KEYS[1], 'member:' .. hex(id), ARGV[3])
if subscribed(id) then
  call('HSET', KEYS[1], 'watch:' .. hex(id), 0)
else
  call('HDEL', KEYS[1], 'watch:' .. hex(id))
end
if ARGV[4] == '1' then call('HSET', KEYS[1], 'reconnected', string.format('%.0f', wall)) end
return 1
