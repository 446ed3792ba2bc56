-- Deletes the idle ones among the pools from KEYS[5] on. It renews those in use,
-- since a long call makes no request in its pool. It returns how many it kept.

local fleet, kept = loadFleet(), #KEYS - 4
crowd.open(fleet)
for i = 5, #KEYS do
  local readable, pool = pcall(loadPool, KEYS[i], fleet) -- not if it is of a newer format
  if readable then
    advancePool(pool, fleet)
    local hadRows = #pool.rows > 0
    crowd.attach(pool, idOf(sub(pool.key, -21), 'pool'))
    if #pool.rows == 0 and math.abs(wall - pool.used) > retention(pool) then
      call('DEL', pool.key)
      callAnyType('SREM', KEYS[2], sub(pool.key, -16))
      kept = kept - 1
    elseif hadRows or #pool.rows > 0 then
      savePool(pool, fleet)
    end
  end
end
saveFleet(fleet)
return kept
